import { type Command, Option } from 'commander';
import { hex } from '../../base/bytes.ts';
import { asValue, isRefusal, printable, quote, Refusal } from '../../base/refusal.ts';
import { counted } from '../../base/text/quantities.ts';
import type { SkepClient } from '../../client/skep-client.ts';
import type { BypassOptions } from '../../client/vaults/vaults.ts';
import { decodeJson } from '../../codec/codec.ts';
import { erasureReason } from '../../events/stamps.ts';
import { addressIn, parseReference } from '../../formats/swarm/chunk.ts';
import { quoteObject } from '../../formats/vaults/names.ts';
import type { ErasureReport } from '../../formats/vaults/reports.ts';
import type { ApiFlags } from '../arguments.ts';
import {
  apiCommand,
  checked,
  referenceArgument,
  skepFor,
  UsageError,
  VerificationFailed,
} from '../arguments.ts';
import { confirm, hasTerminal } from '../terminal/confirmation.ts';
import { note, print } from '../terminal/output.ts';
import { replaceFile } from '../terminal/output-file.ts';
import { isStandardOutput } from '../terminal/standard-streams.ts';
import { bypassOption, bypassOptionsOf, yesOption } from './locks.ts';
import { orObjectPath, type Place, refuseFlags, requireKey, versionOption } from './places.ts';

type EraseFlags = ApiFlags &
  BypassOptions & { reason?: string; yes?: boolean; receipt?: string; stream?: string };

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
    // These are known, so that the refusal can say that erasing a message is not built.
    .addOption(new Option('--stream <id>').hideHelp())
    .addOption(new Option('--partition <n>').hideHelp())
    .addOption(new Option('--position <n>').hideHelp())
    .action((place: Place | undefined, flags: EraseFlags) => erase(place, flags, signal));
}

async function erase(given: Place | undefined, flags: EraseFlags, signal: AbortSignal): Promise<void> {
  const { place, reason } = checkedRequest(given, flags);
  const skep = await skepFor(flags, signal);
  note(
    'warning: An erasure cannot be undone. Its reason stays in the log for ever, as do names, sizes and hashes.',
  );
  if (!flags.yes) await confirm(`Erase ${subjectOf(place, flags)}?`, signal);
  const report = await (typeof place === 'string'
    ? skep.files.erase(place, { reason }).catch(mayBeRecorded)
    : skep.vaults.erase(place.vault, place.key, { ...bypassOptionsOf(flags), reason }).catch(mayBeRecorded));

  const problems = problemsOf(report);
  const failure = flags.receipt && (await saveReceipt(skep, place, report, flags).catch(asValue));
  const receipt = failure ? undefined : flags.receipt;
  const outcome = outcomeOf(place, report, problems.length === 0);
  print(flags.json, { ...report, receipt }, () => describe(outcome, report, receipt), outcome);
  if (failure)
    problems.push(
      `The erasure is recorded, but its receipt was not saved. ${failure.message} Ask again with "skep receipt --erasure".`,
    );
  for (const problem of problems) note(`error: ${problem}`);
  if (problems.length > 0) throw new VerificationFailed();
}

function mayBeRecorded(cause: unknown): never {
  if (!isRefusal(cause, 'unavailable', 'no_answer')) throw cause;
  const remedy =
    'The erasure may be recorded all the same. Run this command again to find out and to finish it.';
  throw new Refusal(cause.reason, `${cause.message} ${remedy}`, { cause });
}

function checkedRequest(place: Place | undefined, flags: EraseFlags): { place: Place; reason: string } {
  if (flags.stream !== undefined)
    throw new Refusal('not_built', 'Erasing a message is not built. Only objects and files can be erased.');
  refuseFlags(flags, ['partition', 'position'], 'is for a message');
  if (place === undefined) throw new UsageError('Say what to erase: VAULT/KEY, or a reference.');
  if (typeof place === 'string')
    refuseFlags(flags, ['versionId', 'bypassGovernance'], 'is for an object in a vault');
  else requireKey(place);
  if (!flags.reason?.trim())
    throw new UsageError(
      'Say why with --reason. It stays in the log for ever, so put no personal data in it.',
    );
  if (flags.receipt && isStandardOutput(flags.receipt))
    throw new UsageError("--receipt needs a file, since standard output gets the erasure's report.");
  if (!flags.yes && !hasTerminal())
    throw new UsageError('An erasure cannot be undone, and there is no terminal to ask on. Add --yes.');
  return { place, reason: flags.reason };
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

/** A member that is away is no problem, because it erases before it serves again. */
function problemsOf({ pending, branchesMissing }: ErasureReport): string[] {
  const problems: string[] = [];
  const live = pending.filter((member) => member.live);
  if (live.length > 0)
    problems.push(
      `${counted(live.length, 'live member has', 'live members have')} not erased it yet. Run this command again.`,
    );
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
      : `${chunksKept.toLocaleString('en')} of its ${counted(chunks, 'chunk')}, because other content holds them too. They can still be read. "skep explain" with its reference shows what holds them.`;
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

function listed(title: string, items: string[]): string {
  return items.length === 0 ? '' : [title, ...items.map((item) => `- ${printable(item)}`)].join('\n');
}
