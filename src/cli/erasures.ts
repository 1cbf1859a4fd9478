import { isRefusal, printable, Refusal } from '../base/refusal.ts';
import { counted } from '../base/text/quantities.ts';
import type { ErasureReport } from '../formats/vaults/reports.ts';
import type { ApiFlags } from './arguments.ts';
import { UsageError, VerificationFailed } from './arguments.ts';
import { confirm, hasTerminal } from './terminal/confirmation.ts';
import { note } from './terminal/output.ts';
import { isStandardOutput } from './terminal/standard-streams.ts';

// What the erasure of an object, of a file and of messages have in common.

export type ErasureFlags = ApiFlags & { reason?: string; yes?: boolean; receipt?: string };

export function checkedReason(flags: ErasureFlags): string {
  if (!flags.reason?.trim())
    throw new UsageError(
      'Say why with --reason. It stays in the log for ever, so put no personal data in it.',
    );
  if (flags.receipt && isStandardOutput(flags.receipt))
    throw new UsageError("--receipt needs a file, since standard output gets the erasure's report.");
  if (!flags.yes && !hasTerminal())
    throw new UsageError('An erasure cannot be undone, and there is no terminal to ask on. Add --yes.');
  return flags.reason;
}

export async function confirmErasure(
  subject: string,
  { yes }: ErasureFlags,
  signal: AbortSignal,
): Promise<void> {
  note(
    'warning: An erasure cannot be undone. Its reason stays in the log for ever, as do names, sizes and hashes.',
  );
  if (!yes) await confirm(`Erase ${subject}?`, signal);
}

export function mayBeRecorded(cause: unknown): never {
  if (!isRefusal(cause, 'unavailable', 'no_answer')) throw cause;
  const remedy =
    'The erasure may be recorded all the same. Run this command again to find out and to finish it.';
  throw new Refusal(cause.reason, `${cause.message} ${remedy}`, { cause });
}

/** A member that is away is no problem, because it erases before it serves again. */
export function pendingProblems(pending: ErasureReport['pending']): string[] {
  const { length } = pending.filter((member) => member.live);
  return length === 0
    ? []
    : [
        `${counted(length, 'live member has', 'live members have')} not erased it yet. Run this command again.`,
      ];
}

export function failOn(problems: string[], receiptFailure: Refusal | null): void {
  const unsaved =
    receiptFailure &&
    `The erasure is recorded, but its receipt was not saved. ${receiptFailure.message} Ask again with "skep receipt --erasure".`;
  for (const problem of unsaved ? [...problems, unsaved] : problems) note(`error: ${problem}`);
  if (unsaved || problems.length > 0) throw new VerificationFailed();
}

export function listed(title: string, items: string[]): string {
  return items.length === 0 ? '' : [title, ...items.map((item) => `- ${printable(item)}`)].join('\n');
}
