import { at } from '../../base/collections.ts';
import { attempt, Refusal } from '../../base/refusal.ts';
import { isSameMessage } from '../../log/blanks.ts';
import { ENTRY_BYTES_MAX, headerOf, openEntry } from '../../log/entry.ts';
import type { KeptMessage } from '../../log/log-archive.ts';
import { type Startup, withRetries } from '../start/environment.ts';
import { type LogSpans, pagesOf, readPage } from './log-spans.ts';
import { CLOCK_TOLERANCE_MS, type Side, type Sides } from './sides.ts';

export type Comparison = {
  /** The size of the source's largest message that could be an entry, and of its largest of any kind. */
  entryBytesMax: number;
  messageBytesMax: number;
  /**
   * How many entries are dated ahead of their arrival on one side only, so that audits of the two may differ.
   */
  redated: number;
};

/** Room for the headers of an append, or for the framing of an archive's reply. */
const FRAMING_BYTES = 8192;

/** Reads all that the source's streams hold, and refuses if the target has other bytes at any position. */
export async function compareLogs(
  startup: Startup,
  target: Side,
  [originals, copies]: [LogSpans, LogSpans],
  onRead: (messages: number) => void,
): Promise<Comparison> {
  const result: Comparison = { entryBytesMax: 0, messageBytesMax: 0, redated: 0 };
  for (const [name, original] of originals) {
    const copy = copies.get(name);
    for (const [from, to] of pagesOf(original.start, original.end)) {
      const [ours, theirs] = await withRetries(startup, () =>
        Promise.all([
          readPage(original.log, from, to),
          copy ? readPage(copy.log, Math.max(from, copy.start), Math.min(to, copy.end)) : [],
        ]),
      );
      for (const { bytes } of ours) {
        result.messageBytesMax = Math.max(result.messageBytesMax, bytes.length);
        if (bytes.length <= ENTRY_BYTES_MAX)
          result.entryBytesMax = Math.max(result.entryBytesMax, bytes.length);
      }
      for (const copied of theirs) {
        const message = at(ours, copied.position - from);
        if (!isSameMessage(message.bytes, copied.bytes))
          throw otherHistory(target, `its log ${name} differs at position ${copied.position}`);
        if (isRedated(message, copied)) result.redated++;
      }
      onRead(to - from);
    }
  }
  return result;
}

function isRedated(original: KeptMessage, copy: KeptMessage): boolean {
  const header = attempt(() => headerOf(openEntry(original.bytes)));
  if (header instanceof Refusal) return false;
  const isAhead = ({ receivedAt }: KeptMessage): boolean => header.time - receivedAt > CLOCK_TOLERANCE_MS;
  return isAhead(original) !== isAhead(copy);
}

export function otherHistory({ name, bus }: Side, sign: string): Refusal {
  const problem = `NATS at ${name} holds another history of the cluster "${bus.cluster}": ${sign}.`;
  return new Refusal('wrong_cluster', `${problem} Move into a NATS, or an account, that has none of it.`);
}

/** The target must carry every message, and nodes must be able to read every entry back through it. */
export function requireRoom({ source, target }: Sides, spans: LogSpans, sizes: Comparison): void {
  const ledger = at([...spans.values()], 0).log;
  const isArchived = [...spans.values()].some(({ start }) => start > 0);
  const needed = Math.max(
    // A read returns an entry in base64, with the margin that `StreamLog` leaves.
    Math.ceil(((sizes.entryBytesMax + 4096) * 4) / 3),
    sizes.messageBytesMax + 256,
    // Archived entries travel through NATS too. They lie on other nodes, so the largest possible one counts.
    isArchived ? Math.min(ledger.entryBytesMax + FRAMING_BYTES, source.bus.payloadBytesMax) : 0,
  );
  if (needed <= target.bus.payloadBytesMax) return;
  const problem = `The max_payload of NATS at ${target.name} is ${target.bus.payloadBytesMax} bytes, and these logs need ${needed}.`;
  const remedy = `Raise it to ${Math.ceil(needed / 2 ** 20)}MB, and run this again.`;
  throw new Refusal('bad_configuration', `${problem} ${remedy}`);
}
