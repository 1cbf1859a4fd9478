import type { Command } from 'commander';
import type { AuditSource } from '../audit/manifest.ts';
import { hex } from '../base/bytes.ts';
import { Refusal } from '../base/refusal.ts';
import { showUserKey } from '../formats/keys/key-types.ts';
import { LEDGER } from '../log/names.ts';
import { note } from './terminal/output.ts';

// Tables print the first digits of an id. An argument that is given so is parsed into a `ShortId`,
// and completed from the cluster's history before the command runs.

type Kind = {
  /** The usual length of a whole id. */
  bytes: number;
  /** The starts of the names of the logs that hold such ids. */
  logs: string[];
  /** Whether the bytes in an event's field of this name are such an id. */
  isId(value: Buffer, field: string): boolean;
  listedBy: string;
};

const KINDS = {
  batch: { bytes: 32, logs: [LEDGER], isId: (_, field) => field === 'batchId', listedBy: 'batch list --all' },
  file: {
    bytes: 32,
    logs: ['stamps-'],
    isId: (_, field) => field === 'reference',
    listedBy: 'events --type UploadCompleted',
  },
  account: { bytes: 20, logs: [LEDGER], isId: (value) => value.length === 20, listedBy: 'events --json' },
  /** An account, or a key of any type that has a permission or has published. */
  user: {
    bytes: 20,
    logs: [LEDGER, 'messages-'],
    isId: (value, field) =>
      (value.length === 20 && field !== 'content') || ['user', 'publisherId'].includes(field),
    listedBy: 'events --json',
  },
} satisfies Record<string, Kind>;

export type IdKind = keyof typeof KINDS;

/** A longer run of digits is more likely a whole id that is mistyped, or an id of another kind. */
const SHORT_ID = /^\s*(?:0x)?([0-9a-f]{8,32})(…|\.\.\.)?\s*(\/.*)?$/is;

export class ShortId {
  constructor(
    readonly kind: IdKind,
    readonly digits: string,
    /** Makes the argument's value from the whole id, in hex. */
    readonly complete: (id: string) => unknown,
  ) {}
}

/** Extends the parser of a whole id, which may have a path after it, to an id that is cut short. */
export function orShort<T>(kind: IdKind, parse: (text: string) => T): (text: string) => T | ShortId {
  return (text) => {
    const [, digits, , path = ''] = SHORT_ID.exec(text) ?? [];
    if (!digits) return parse(text);
    const complete = (id: string): T => parse(`0x${id}${path}`);
    // Whatever is wrong with the rest of the argument is reported now, as a mistake of usage.
    complete('11'.repeat(KINDS[kind].bytes));
    return new ShortId(kind, digits.toLowerCase(), complete);
  };
}

/** A stream's name may look like anything, so its owner counts as cut short only with the ellipsis. */
export function streamArgument(text: string): string | ShortId {
  return /^0x[0-9a-f]+(…|\.\.\.)\//i.test(text) ? orShort('account', String)(text) : text;
}

/** Replaces each `ShortId` among the command's arguments and options with the value of the whole id. */
export async function completeShortIds(
  command: Command,
  withHistory: (use: (source: AuditSource) => Promise<string>) => Promise<string>,
): Promise<void> {
  const completed = async (short: ShortId): Promise<unknown> =>
    short.complete(await withHistory((source) => findWholeId(source, short)));
  for (const [index, value] of command.processedArgs.entries())
    if (value instanceof ShortId) command.processedArgs[index] = await completed(value);
  for (const [name, value] of Object.entries(command.opts()))
    if (value instanceof ShortId) command.setOptionValueWithSource(name, await completed(value), 'cli');
}

/** It reads the logs to their ends, because only that shows that no second id starts the same way. */
async function findWholeId(source: AuditSource, { kind, digits }: ShortId): Promise<string> {
  const { entriesOf } = await import('../projections/read-entries.ts');
  const { bytes, logs, isId, listedBy }: Kind = KINDS[kind];
  const matches = new Set<string>();
  // Slots are the bulk of a stamps log, and hold only the addresses of chunks.
  const search = (value: unknown, field: string): void => {
    if (Buffer.isBuffer(value)) {
      if (!isId(value, field)) return;
      const id = field === 'user' ? showUserKey(value).replace(/^0x/, '') : hex(value);
      if (id.startsWith(digits)) matches.add(id);
    } else if (typeof value === 'object' && value !== null && field !== 'slots') {
      for (const [name, member] of Object.entries(value)) search(member, name);
    }
  };
  for (const { name, messages } of (await source.manifest()).logs) {
    if (!logs.some((start) => name.startsWith(start))) continue;
    for await (const entry of entriesOf(source.log(name), 0, messages ?? 0)) search(entry, '');
  }
  const [id, another] = matches;
  if (id === undefined) {
    throw new Refusal(
      kind === 'batch' ? 'batch_not_found' : 'not_found',
      `No ${kind} in the history starts with ${digits}. Give the whole id, or see "skep ${listedBy}".`,
    );
  }
  if (another !== undefined)
    throw new Refusal(
      'malformed',
      `More than one ${kind} starts with ${digits}: ${id} and ${another}. Give more digits.`,
    );
  note(`${digits}… is the ${kind} ${bytes === 20 ? '0x' : ''}${id}.`);
  return id;
}
