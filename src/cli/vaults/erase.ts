import { type Command, Option } from 'commander';
import { hex } from '../../base/bytes.ts';
import { asValue, printable, quote } from '../../base/refusal.ts';
import { counted } from '../../base/text/quantities.ts';
import { wholeNumber } from '../../base/text/units.ts';
import type { SkepClient } from '../../client/skep-client.ts';
import type { BypassOptions } from '../../client/vaults/vaults.ts';
import { decodeJson } from '../../codec/codec.ts';
import { erasureReason } from '../../events/stamps.ts';
import { addressIn, parseReference } from '../../formats/swarm/chunk.ts';
import { quoteObject } from '../../formats/vaults/names.ts';
import type { ErasureReport } from '../../formats/vaults/reports.ts';
import { apiCommand, checked, referenceArgument, skepFor, UsageError } from '../arguments.ts';
import type { ErasureFlags } from '../erasures.ts';
import {
  checkedReason,
  confirmErasure,
  failOn,
  listed,
  mayBeRecorded,
  pendingProblems,
} from '../erasures.ts';
import type { MessageFlags } from '../messages/erase.ts';
import { eraseMessagesCommand } from '../messages/erase.ts';
import { partitionOption } from '../messages/key-commands.ts';
import { streamArgument } from '../short-ids.ts';
import { note, print } from '../terminal/output.ts';
import { replaceFile } from '../terminal/output-file.ts';
import { bypassOption, bypassOptionsOf, yesOption } from './locks.ts';
import { orObjectPath, type Place, refuseFlags, requireKey, versionOption } from './places.ts';

type EraseFlags = ErasureFlags & BypassOptions & Partial<MessageFlags>;

export function addEraseCommand(program: Command, signal: AbortSignal): void {
  apiCommand(program, 'erase', 'destroy content on every node, and keep the proof that it was there')
    .argument(
      '[object]',
      'VAULT/KEY, or the reference of a file or a folder',
      orObjectPath(referenceArgument),
    )
    .option(
      '--reason <text>',
      'why; it stays in the log for ever, so put no personal data in it',
      checked((text) => decodeJson(erasureReason, text, 'reason')),
    )
    .addOption(versionOption('only this version (default: all that the key has had)'))
    .addOption(bypassOption())
    .option('--receipt <path>', "write the erasure's receipt to this file")
    .addOption(yesOption())
    .addOption(new Option('--stream <id>', 'erase a message of this stream').argParser(streamArgument))
    .addOption(partitionOption("the message's partition (default: 0)"))
    .option('--position <n>', "the message's position", checked(wholeNumber(0)))
    .option('--through <n>', 'also all after it, up to and with this position', checked(wholeNumber(0)))
    .action((place: Place | undefined, flags: EraseFlags) => {
      if (flags.stream === undefined) return erase(place, flags, signal);
      if (place !== undefined)
        throw new UsageError('Erase one thing at a time: an object, a file or --stream.');
      refuseFlags(flags, ['versionId', 'bypassGovernance'], 'is for an object in a vault');
      return eraseMessagesCommand({ ...flags, stream: flags.stream }, signal);
    });
}

async function erase(given: Place | undefined, flags: EraseFlags, signal: AbortSignal): Promise<void> {
  const { place, reason } = checkedRequest(given, flags);
  const skep = await skepFor(flags, signal);
  await confirmErasure(subjectOf(place, flags), flags, signal);
  const report = await (typeof place === 'string'
    ? skep.files.erase(place, { reason }).catch(mayBeRecorded)
    : skep.vaults.erase(place.vault, place.key, { ...bypassOptionsOf(flags), reason }).catch(mayBeRecorded));

  const problems = problemsOf(report);
  const failure = flags.receipt && (await saveReceipt(skep, place, report, flags).catch(asValue));
  const receipt = failure ? undefined : flags.receipt;
  const outcome = outcomeOf(place, report, problems.length === 0);
  print(flags.json, { ...report, receipt }, () => describe(outcome, report, receipt), outcome);
  failOn(problems, failure || null);
}

function checkedRequest(place: Place | undefined, flags: EraseFlags): { place: Place; reason: string } {
  if ((flags.partition ?? flags.position ?? flags.through) !== undefined)
    throw new UsageError(
      '--partition, --position and --through are for messages. Name their stream with --stream.',
    );
  if (place === undefined)
    throw new UsageError('Say what to erase: VAULT/KEY, a reference, or --stream and --position.');
  if (typeof place === 'string')
    refuseFlags(flags, ['versionId', 'bypassGovernance'], 'is for an object in a vault');
  else requireKey(place);
  return { place, reason: checkedReason(flags) };
}

/** An encrypted file's key is left out. */
function subjectOf(place: Place, { versionId }: BypassOptions): string {
  if (typeof place === 'string') return `the file ${hex(addressIn(parseReference(place)))}`;
  return `${versionId ? `version ${versionId}` : 'every version'} of ${quoteObject(place.vault, place.key)}`;
}

async function saveReceipt(
  { vaults, proofs }: SkepClient,
  place: Place,
  { versionIds: erasedVersionIds }: ErasureReport,
  { versionId, receipt }: EraseFlags,
): Promise<undefined> {
  const onWarning = (warning: string): void => note(`warning: ${warning}`);
  const text = await (typeof place === 'string'
    ? proofs.erasureReceipt(place, { onWarning })
    : vaults.receipt(place.vault, place.key, { versionId, erasure: true, erasedVersionIds, onWarning }));
  await replaceFile(String(receipt), text);
}

function problemsOf({ pending, branchesMissing }: ErasureReport): string[] {
  const problems = pendingProblems(pending);
  if (branchesMissing > 0)
    problems.push(
      `Parts of the file's tree were lost, so the chunks under them were not found and may remain. To erase those, store the same file in the same batch again, and then run this command again.`,
    );
  return problems;
}

function outcomeOf(place: Place, report: ErasureReport, isComplete: boolean): string {
  const what =
    typeof place === 'string'
      ? subjectOf(place, {})
      : `${counted(report.versionIds?.length ?? 0, 'version')} of ${quoteObject(place.vault, place.key)}`;
  if (!isComplete) return `The erasure of ${what} is not complete.`;
  return report.alreadyErased ? `Erased ${what} already, at ${report.erasedAt}.` : `Erased ${what}.`;
}

function describe(outcome: string, report: ErasureReport, receipt: string | undefined): string {
  const { chunks, chunksKept, erasedOn, pending, outOfReach } = report;
  const kept =
    chunksKept === null
      ? 'Any of its chunks that other content holds too. Too few members answered to count them.'
      : `${chunksKept.toLocaleString('en')} of its ${counted(chunks, 'chunk')}, because other content holds them too. They can still be read. "skep explain" with its reference, or with that of one of its parts, shows what holds them.`;
  const waiting = pending.map(
    ({ overlay, live, problem }) =>
      `${overlay.slice(0, 16)} ${live ? 'is live' : 'is away, and erases before it serves again'}: ${problem}`,
  );
  return [
    printable(
      `${outcome} ${counted(erasedOn.length, 'member has', 'members have')} overwritten what nothing else holds.`,
    ),
    listed('Members that have not:', waiting),
    chunksKept === 0 ? `None of its ${counted(chunks, 'chunk')} stays.` : listed('What stays:', [kept]),
    listed('What no erasure reaches:', outOfReach),
    receipt && `Wrote its receipt to ${quote(receipt, 300)}.`,
  ]
    .filter(Boolean)
    .join('\n\n');
}
