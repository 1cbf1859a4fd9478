import { hex, mapKey } from '../../base/bytes.ts';
import { Refusal } from '../../base/refusal.ts';
import { isNodeLog } from '../../events/localstore.ts';
import { quoteObject } from '../../formats/vaults/names.ts';
import type { AuditSource } from '../manifest.ts';
import { readLedger } from './ledger-log.ts';
import { NodeLog } from './node-log.ts';
import { StampLogs } from './stamp-logs.ts';
import type { State, Story, VersionStory } from './story.ts';
import { type Keeper, STORY_LINES_MAX, Trail } from './trail.ts';
import { type FoundVersion, VaultLogs } from './vault-logs.ts';

// Tells what the logs say of one file or object. It reads them as they are: the audit is what judges them.

/** `known` are chunks that are known to be the file's. Others are found from its uploads. */
export async function explainFile(
  source: AuditSource,
  reference: Buffer,
  known: AsyncIterable<Buffer[]> | Iterable<Buffer[]>,
): Promise<Story> {
  const trail = new Trail(source, (await source.manifest()).logs);
  trail.follow([reference]);
  for await (const addresses of known) trail.follow(addresses);
  const stamps = new StampLogs(trail, reference);
  await stamps.read();
  if (stamps.isOwnerAddress) trail.addresses.delete(mapKey(reference));

  const vaults = new VaultLogs(trail, { reference });
  await vaults.findVersions();
  const { loose } = vaults.multiparts;
  const parts = [...vaults.versions.flatMap((version) => version.parts), ...loose.map(({ file }) => file)];
  await vaults.followChunksOf(parts);
  trail.keepers.push(...vaults.versions);
  for (const { releasedAt } of loose)
    trail.keepers.push({ state: releasedAt === null ? 'stored' : 'removed', since: releasedAt ?? 0 });

  const found = await findCopies(trail, stamps);
  if (found.story.length === 0)
    throw new Refusal('not_found', `No log mentions ${hex(reference)}. Check the reference.`);
  return {
    reference: hex(reference),
    state: stateOf(trail.keepers, found.chunksMissing),
    locked: vaults.versions.some(isLocked),
    size: stamps.size ?? parts[0]?.size ?? null,
    uploads: stamps.uploads,
    versions: reported(vaults.versions),
    ...found,
  };
}

export async function explainObject(
  source: AuditSource,
  { vault, key, versionId }: { vault: string; key: string; versionId?: string | undefined },
): Promise<Story> {
  const trail = new Trail(source, (await source.manifest()).logs);
  const vaults = new VaultLogs(trail, { vault, key, versionId });
  await vaults.findVersions();
  // A vault that was deleted and made again may be in another log.
  const versions = vaults.versions.sort((one, other) => one.storedAt.localeCompare(other.storedAt));
  const latest = versions.findLast(({ state }) => state === 'stored');
  const contents = versions.filter(({ deleteMarker }) => !deleteMarker);
  // A key counts as erased only if all that it has had is.
  const subject =
    contents.findLast(({ state }) => state === 'stored') ??
    contents.findLast(({ state }) => state === 'removed') ??
    contents.at(-1) ??
    versions.at(-1);
  if (!subject) {
    const name = `${versionId ? `version ${versionId} of ` : ''}${quoteObject(vault, key)}`;
    const reason = versionId ? 'version_not_found' : 'key_not_found';
    throw new Refusal(
      reason,
      `No log mentions ${name} as stored. An upload that was not completed does not count. See "skep ls ${vault} --versions".`,
    );
  }
  await vaults.followChunksOf(subject.parts);

  const found = await findCopies(trail, null);
  const state = stateOf([subject], found.chunksMissing);
  return {
    vault,
    key,
    versionId: subject.versionId,
    reference: subject.reference,
    state: state === 'stored' && latest?.deleteMarker ? 'removed' : state,
    locked: isLocked(subject),
    size: subject.size,
    uploads: [],
    versions: reported(versions),
    ...found,
  };
}

async function findCopies(
  trail: Trail,
  stamps: StampLogs | null,
): Promise<Pick<Story, 'chunks' | 'chunksMissing' | 'isSampled' | 'erasures' | 'holders' | 'story'>> {
  const { expired, gone } = await readLedger(trail, stamps);
  const holders: Story['holders'] = [];
  const present = new Set<string>();
  for (const { name } of trail.logs.filter((log) => isNodeLog(log.name))) {
    const node = new NodeLog(trail, name, expired);
    const { overlay } = node;
    const addresses = await node.read();
    if (gone.has(overlay)) continue;
    for (const address of addresses) present.add(address);
    if (addresses.length > 0) holders.push({ overlay, chunks: addresses.length });
    for (const { erasedOn, pending } of trail.erasures)
      if (!erasedOn.includes(overlay)) pending.push(overlay);
  }
  return {
    chunks: trail.addresses.size,
    chunksMissing: trail.addresses.size - present.size,
    isSampled: trail.isSampled,
    erasures: trail.erasures
      .map(({ erasedAt, reason, erasedOn, pending }) => ({ erasedAt, reason, erasedOn, pending }))
      .sort((one, other) => one.erasedAt.localeCompare(other.erasedAt)),
    holders,
    story: trail.story(),
  };
}

/** If nothing keeps it any more, what ended last says why. A lone chunk may have no keeper that the logs name. */
function stateOf(keepers: readonly Keeper[], chunksMissing: number): State {
  if (keepers.some(({ state }) => state === 'stored')) return chunksMissing > 0 ? 'lost' : 'stored';
  const last = keepers.toSorted((one, other) => one.since - other.since).at(-1);
  return last?.state ?? (chunksMissing > 0 ? 'expired' : 'stored');
}

function isLocked({ state, retainUntil, legalHold }: VersionStory): boolean {
  return state === 'stored' && (legalHold || Date.parse(retainUntil ?? '') > Date.now());
}

/** The newest first, as a listing has them. */
function reported(versions: FoundVersion[]): VersionStory[] {
  return versions
    .slice(-STORY_LINES_MAX)
    .reverse()
    .map(({ parts: _parts, since: _since, ...version }) => version);
}
