import type { Command } from 'commander';
import type { ErasureStory, Story, VersionStory } from '../../audit/explain/story.ts';
import type { AuditSource } from '../../audit/manifest.ts';
import { asValue, quote } from '../../base/refusal.ts';
import { counted, formatSize } from '../../base/text/quantities.ts';
import { verifiedChunks } from '../../client/chunk-source.ts';
import type { VersionOptions } from '../../client/vaults/vaults.ts';
import { shortened } from '../../events/summary.ts';
import { addressIn, parseReference } from '../../formats/swarm/chunk.ts';
import { addressesUnder } from '../../formats/swarm/manifest.ts';
import { quoteObject } from '../../formats/vaults/names.ts';
import { clientFor, referenceArgument } from '../arguments.ts';
import { print, table } from '../terminal/output.ts';
import { describeLock } from '../vaults/locks.ts';
import { orObjectPath, type Place, refuseFlags, requireKey, versionOption } from '../vaults/places.ts';
import { historyCommand, isThroughNode, type SourceFlags, withSource } from './audit.ts';

type ExplainFlags = SourceFlags & VersionOptions;

export function addExplainCommand(program: Command, signal: AbortSignal): void {
  historyCommand(
    program,
    'explain',
    'tell the story of an object or a file: stored, locked, removed, erased or lost',
  )
    .argument('<source>', 'VAULT/KEY, or a reference', orObjectPath(referenceArgument))
    .addOption(versionOption('only this version'))
    .action(async (place: Place, flags: ExplainFlags) => {
      if (typeof place === 'string') refuseFlags(flags, ['versionId'], 'is for an object in a vault');
      else requireKey(place);
      const story = await withSource(flags, signal, (source) => explain(source, place, flags, signal));
      print(flags.json, story, () => describeStory(story));
    });
}

async function explain(
  source: AuditSource,
  place: Place,
  flags: ExplainFlags,
  signal: AbortSignal,
): Promise<Story> {
  const { explainFile, explainObject } = await import('../../audit/explain/explain.ts');
  if (typeof place === 'object') return explainObject(source, { ...place, versionId: flags.versionId });
  const root = parseReference(place);
  // The tree names chunks that other files stamped first. Where it is evicted, the logs must do.
  async function* tree(): AsyncGenerator<Buffer[]> {
    try {
      yield* addressesUnder(root, await verifiedChunks(await clientFor(flags, signal)));
    } catch (error) {
      asValue(error);
    }
  }
  return explainFile(source, addressIn(root), isThroughNode(flags) ? tree() : []);
}

function describeStory(story: Story): string {
  const { vault, key, versionId, reference, size, chunks, isSampled, uploads, versions, erasures, holders } =
    story;
  const facts = table([
    ...(vault && key ? [['Object', `${quoteObject(vault, key)}, version ${versionId}`]] : []),
    ...(reference ? [['File', reference]] : []),
    ['State', stateInWords(story)],
    ['Size', size === null ? 'unknown: no upload of it completed' : formatSize(size)],
    ...uploads.map(({ batchId, owner }) => ['Paid by', `batch ${batchId} of ${owner}`]),
    ...versions.map((version) => ['Version', describeVersion(version, !vault)]),
    ...erasures.flatMap(erasureFacts),
    ...holders.map((holder) => [
      'Lies on',
      `${holder.overlay.slice(0, 16)}: ${holder.chunks} of ${isSampled ? 'its first ' : ''}${counted(chunks, 'chunk')}`,
    ]),
    ...(holders.length === 0 ? [['Lies on', 'no member any more']] : []),
  ]);
  return `${facts}\n\n${table(story.story.map(({ time, what }) => [time, withShortIds(what)]))}`;
}

/** What stands in quotes is a user's key or reason, and stays whole. */
function withShortIds(text: string): string {
  return text.replace(/"(?:[^"\\]|\\.)*"|[^"]+/g, (part) => (part.startsWith('"') ? part : shortened(part)));
}

function stateInWords({ state, locked, chunks, chunksMissing, versions }: Story): string {
  const missing = `${chunksMissing.toLocaleString('en')} of its ${counted(chunks, 'chunk')}`;
  const isHidden = versions.some((version) => version.state === 'stored' && !version.deleteMarker);
  return {
    stored: locked ? 'stored, and locked' : 'stored',
    lost: `LOST: it should be there, but no member has ${missing}`,
    erased: 'erased on request',
    removed: isHidden
      ? 'removed: a delete marker hides it, and its earlier versions stay'
      : 'removed: nothing keeps it, and its bytes may stay on disk until they are evicted',
    expired: `expired: no batch or pin keeps it${chunksMissing > 0 ? `, and no member has ${missing}` : ', so it may be evicted'}`,
  }[state];
}

function describeVersion(version: VersionStory, withName: boolean): string {
  const { vault, key, versionId, deleteMarker, size, state } = version;
  const facts = [
    deleteMarker ? 'a delete marker' : formatSize(size),
    state,
    state === 'stored' && describeLock(version),
  ];
  return `${versionId}${withName ? ` of ${quoteObject(vault, key)}` : ''}: ${facts.filter(Boolean).join(', ')}`;
}

function erasureFacts({ erasedAt, reason, erasedOn, pending }: ErasureStory): string[][] {
  const members = (overlays: string[]): string => overlays.map((overlay) => overlay.slice(0, 16)).join(', ');
  const why =
    reason === null ? 'which has not ended. Run "skep erase" again' : `for the reason ${quote(reason, 1024)}`;
  return [
    ['Erased', `${erasedAt}, ${why}`],
    [
      'Overwritten',
      `on ${members(erasedOn) || 'no member'}${pending.length > 0 ? `, and not yet on ${members(pending)}` : ''}`,
    ],
  ];
}
