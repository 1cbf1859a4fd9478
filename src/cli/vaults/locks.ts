import { Option } from 'commander';
import { Refusal } from '../../base/refusal.ts';
import { choice } from '../../base/text/units.ts';
import type { Session } from '../../client/session.ts';
import type { ObjectReport } from '../../formats/vaults/reports.ts';
import { parseRetainUntil, RETENTION_MODES, type RetentionMode } from '../../formats/vaults/retention.ts';
import { checked } from '../arguments.ts';
import { confirm, hasTerminal } from '../terminal/confirmation.ts';
import { note } from '../terminal/output.ts';

// The options and the words for retention and legal holds.

export type ModeFlags = { mode?: RetentionMode; yes?: boolean };
type Lock = Pick<ObjectReport, 'retainUntil' | 'mode' | 'legalHold'>;

export function modeOption(help: string): Option {
  return new Option('--mode <mode>', help).argParser(checked(choice(...RETENTION_MODES)));
}

export function untilOption(help: string): Option {
  return new Option('--until <date>', `${help}; a date alone is its start, in UTC`).argParser(
    checked((text) => new Date(parseRetainUntil(text))),
  );
}

export function yesOption(): Option {
  return new Option('-y, --yes', 'do not ask before what cannot be undone');
}

export function bypassOption(): Option {
  return new Option('--bypass-governance', 'override retention in governance mode');
}

/** The node refuses such a date too. Asking first keeps a question or a new vault from coming before that. */
export async function requireFuture(until: Date | undefined, session: Session): Promise<void> {
  if (!until || until.getTime() > (await session.now())) return;
  throw new Refusal(
    'invalid_retention',
    `${shortTime(until.toISOString())} has passed, so this would retain nothing. Give a later date.`,
  );
}

/** `locked` completes "Nobody can remove or erase …". Where there is no terminal, it asks nothing. */
export async function confirmCompliance(
  { mode, yes }: ModeFlags,
  locked: string,
  signal: AbortSignal,
): Promise<void> {
  if (mode !== 'compliance') return;
  note(
    `warning: Compliance mode cannot be undone. Nobody, not even the operator, can remove or erase ${locked}, or shorten that time.`,
  );
  if (!yes && hasTerminal()) await confirm('Use compliance mode?', signal);
}

export function shortTime(time: string): string {
  return time.replace(/\.000Z$/, 'Z');
}

/** A clause such as "under a legal hold", or nothing if the version has no lock. */
export function describeLock({ retainUntil, mode, legalHold }: Lock): string {
  const retention = retainUntil && `retained until ${shortTime(retainUntil)} in ${mode} mode`;
  return [retention, legalHold && 'under a legal hold'].filter(Boolean).join(', and ');
}
