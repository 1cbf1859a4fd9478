import { setTimeout as delay } from 'node:timers/promises';
import { EMPTY } from '../base/bytes.ts';
import { at, collect } from '../base/collections.ts';
import { leafHash } from '../formats/transparency/merkle.ts';
import type { DueBlank, Erasing, MakeBlanks } from '../log/blanking.ts';
import { blankErased, hasErasure } from '../log/blanking.ts';
import { blankIn, signerOfBlank } from '../log/blanks.ts';
import type { Writers } from '../log/chain-check.ts';
import { ChainCheck } from '../log/chain-check.ts';
import { rawEventsIn } from '../log/entry.ts';
import type { KeptMessage } from '../log/log-archive.ts';
import type { LogMessage, LogReader } from '../log/stream-log.ts';
import { kindOf, writersOf } from '../projections/log-kinds.ts';
import type { ExportFolder } from './export-folder.ts';
import { withExportedLedger } from './exported-state.ts';
import type { AuditSource, Manifest } from './manifest.ts';

// Erased messages in an export. Only a member may blank one, so the export takes each blank from the cluster.

/** The cluster blanks its archives within moments of an erasure, unless an archivist is away. */
const WAIT_MS = 15_000;
const RETRY_MS = 250;

/** `messagesNotErased` are those that the cluster has erased and not yet purged, so that they stay in the export. */
export type BlankCounts = { messagesErased: number; messagesNotErased: number };

/** How long a log must be to hold the erasures that this entry's blanks rest on. */
export function lengthNeededBy({ bytes }: LogMessage): number {
  return Math.max(0, ...rawEventsIn(bytes ?? EMPTY).map((event) => (blankIn(event)?.erasedAt ?? -1) + 1));
}

/** Blanks what the export's own logs show as erased. */
export async function blankErasedMessages(
  folder: ExportFolder,
  manifest: Manifest,
  source: AuditSource,
): Promise<BlankCounts> {
  const counts = { messagesErased: 0, messagesNotErased: 0 };
  const logs: { log: string; to: number; erasing: Erasing }[] = [];
  for (const { name: log, messages } of manifest.logs) {
    const [erasing, to] = [kindOf(log)?.erasing, messages ?? 0];
    if (erasing && (await hasAnyErasure(folder.logs.read(log, 0, to), erasing)))
      logs.push({ log, to, erasing });
  }
  if (logs.length === 0) return counts;
  let waitMs = WAIT_MS;
  await withExportedLedger({ logs: folder.logs, index: { manifest } }, async (ledger) => {
    for (const { log, to, erasing } of logs) {
      const writers = writersOf(ledger, log);
      const makeBlanks: MakeBlanks = async (due, events) => {
        const fetch = (): Promise<(Buffer | null)[]> => fetchBlanks(source.log(log), due, events, writers);
        let blanks = await fetch();
        for (; blanks.includes(null) && waitMs > 0; waitMs -= RETRY_MS)
          blanks = await delay(RETRY_MS).then(fetch);
        counts.messagesNotErased += blanks.filter((blank) => !blank).length;
        return blanks;
      };
      const chain = new ChainCheck(log, writers, null);
      counts.messagesErased += await blankErased(
        folder.logs,
        { log, from: 0, to },
        { chain, erasing, makeBlanks },
      );
    }
  });
  return counts;
}

async function hasAnyErasure(messages: AsyncIterable<KeptMessage>, erasing: Erasing): Promise<boolean> {
  for await (const { bytes } of messages) if (hasErasure(bytes, erasing)) return true;
  return false;
}

/** A blank is taken only if it is the very one that the erasure allows, and a member has signed it. */
async function fetchBlanks(
  log: LogReader,
  due: DueBlank[],
  events: Buffer[],
  { mayBlank }: Writers,
): Promise<(Buffer | null)[]> {
  const { entryAt } = at(due, 0);
  const [live] = await collect(log.read(entryAt, entryAt + 1));
  const theirs = rawEventsIn(live?.bytes ?? EMPTY);
  return due.map(({ event: index, digest, erasedAt }) => {
    const offered = theirs[index] ?? EMPTY;
    const blank = blankIn(offered);
    const fits =
      blank?.digest.equals(digest) &&
      blank.erasedAt === erasedAt &&
      blank.hash.equals(leafHash(events[index] ?? EMPTY));
    const signer = blank && fits ? signerOfBlank(blank) : null;
    return signer && mayBlank?.(signer) ? offered : null;
  });
}
