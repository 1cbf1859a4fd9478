import { EMPTY } from '../base/bytes.ts';
import { at, collect, groupBy } from '../base/collections.ts';
import { Refusal } from '../base/refusal.ts';
import type { SigningKey } from '../formats/keys/identity.ts';
import { leafHash } from '../formats/transparency/merkle.ts';
import { blankIn, digestOfBlank, encodeBlank, signBlank, tagOfEvent } from './blanks.ts';
import type { ChainCheck } from './chain-check.ts';
import type { SignedEntry } from './entry.ts';
import { rawEventsIn, withEvents } from './entry.ts';
import type { KeptMessage, LogArchive } from './log-archive.ts';

// Carries a log's erasures out on a copy of it, such as an archive or an export.

/** An event to blank: the position of its entry, its place there, and the digest of the blank that is allowed. */
export type ErasedEvent = { entryAt: number; event: number; digest: Buffer };
/** `erasedAt` is the position of the entry that erased it. */
export type DueBlank = ErasedEvent & { erasedAt: number };

/** How the events of one kind of log are erased. Events are given in RLP. */
export type Erasing = {
  /** Of the event that erases others. */
  tag: number;
  erasedBy(erasure: Buffer): ErasedEvent[];
  /** What the event's blank keeps, in RLP. Null for an event that cannot be erased. */
  remainsOf(event: Buffer): Buffer | null;
};

/** Gives the blanks for some events of one entry, in their order. Null leaves an event as it is. */
export type MakeBlanks = (due: DueBlank[], events: Buffer[]) => Promise<(Buffer | null)[]>;

const DUE_AT_ONCE = 50_000;
const REWRITE_BYTES = 16 * 1024 * 1024;

export function hasErasure(message: Buffer, { tag }: Erasing): boolean {
  return rawEventsIn(message).some((event) => tagOfEvent(event) === tag);
}

export function erasedByEntry({ events }: SignedEntry, erasing: Erasing): ErasedEvent[] {
  return events.flatMap((event) => (tagOfEvent(event) === erasing.tag ? erasing.erasedBy(event) : []));
}

/**
 * Blanks what the archive's entries from `from` up to `to` erase, and returns how many events that changed. `chain`
 * must stand at `from`, and vouches that members wrote those erasures.
 */
export async function blankErased(
  archive: LogArchive,
  { log, from, to }: { log: string; from: number; to: number },
  { chain, erasing, makeBlanks }: { chain: ChainCheck; erasing: Erasing; makeBlanks: MakeBlanks },
): Promise<number> {
  let count = 0;
  const due: DueBlank[] = [];
  await archive.freezer.finishReplacing(log);
  for await (const message of archive.read(log, from, to)) {
    const linked = chain.add(message);
    for (const erased of linked ? erasedByEntry(linked.entry, erasing) : [])
      if (erased.entryAt < message.position) due.push({ ...erased, erasedAt: message.position });
    if (due.length >= DUE_AT_ONCE) count += await rewrite(archive, log, due.splice(0), makeBlanks);
  }
  return count + (await rewrite(archive, log, due, makeBlanks));
}

async function rewrite(
  archive: LogArchive,
  log: string,
  due: DueBlank[],
  makeBlanks: MakeBlanks,
): Promise<number> {
  const rewritten: KeptMessage[] = [];
  let [count, bytes] = [0, 0];
  const byEntry = groupBy(
    due.toSorted((one, other) => one.entryAt - other.entryAt),
    ({ entryAt }) => entryAt,
  );
  for (const [position, erased] of byEntry) {
    const message = at(await collect(archive.read(log, position, position + 1)), 0);
    const events = rawEventsIn(message.bytes);
    const wanted = erased.filter(({ event }) => !blankIn(events[event] ?? EMPTY));
    const made = wanted.length > 0 ? await makeBlanks(wanted, events) : [];
    const blanks = new Map(wanted.flatMap(({ event }, index) => (made[index] ? [[event, made[index]]] : [])));
    if (blanks.size === 0) continue;
    count += blanks.size;
    rewritten.push({
      ...message,
      bytes: withEvents(message.bytes, (event, index) => blanks.get(index) ?? event),
    });
    bytes += message.bytes.length;
    if (bytes < REWRITE_BYTES) continue;
    await archive.replace(log, rewritten.splice(0));
    bytes = 0;
  }
  await archive.replace(log, rewritten);
  return count;
}

/** For a member. It blanks only the very event that the erasure names by its digest. */
export function signingBlanks(log: string, erasing: Erasing, key: SigningKey): MakeBlanks {
  return async (due, events) =>
    due.map(({ event: index, digest, erasedAt }) => {
      const event = events[index] ?? EMPTY;
      const [hash, remains] = [leafHash(event), erasing.remainsOf(event)];
      if (!remains || !digestOfBlank(hash, remains).equals(digest))
        throw new Refusal(
          'rule_broken',
          `The erasure at position ${erasedAt} of log ${log} does not fit the event that it names, so that is kept. Run "skep audit".`,
        );
      return encodeBlank({ hash, erasedAt, signature: signBlank(digest, erasedAt, key) }, remains);
    });
}
