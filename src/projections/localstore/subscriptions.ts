import { setTimeout as delay } from 'node:timers/promises';
import { filter, firstValueFrom, fromEvent, merge } from 'rxjs';
import { at } from '../../base/collections.ts';
import type { Interval } from '../../rules/localstore/sync.ts';
import type { Localstore } from './localstore.ts';
import type { IndexedStampRef } from './rows.ts';

// Both subscriptions read stored rows first and then wait for more. They are pulled a page at a time,
// so a slow subscriber costs no memory.

const SETTLE_ROUNDS_MAX = 20;
/** A subscriber may want few of a bin's stamp references, so a page draws on several pages' worth of them. */
const READS_PER_PAGE_MAX = 8;

export type PullPage = Interval & { stampRefs: IndexedStampRef[] };

/** Resolves as soon as the condition holds, or the signal aborts. */
async function whenLocalstore(
  localstore: Localstore,
  condition: () => boolean,
  signal: AbortSignal,
): Promise<void> {
  if (condition() || signal.aborted) return;
  await firstValueFrom(merge(localstore.changed.pipe(filter(condition)), fromEvent(signal, 'abort')));
}

/** Each stamp reference in the push index once, oldest first, until the signal aborts. */
export async function* subscribePush(
  localstore: Localstore,
  limit: number,
  signal: AbortSignal,
): AsyncGenerator<IndexedStampRef[]> {
  for (let from = 0; !signal.aborted; ) {
    const { tick } = localstore.totals;
    const stampRefs = await localstore.pushPage(from, limit);
    const last = stampRefs.at(-1);
    from = last ? last.id + 1 : Math.max(from, tick + 1);
    if (last) yield stampRefs;
    else
      await whenLocalstore(
        localstore,
        () => localstore.totals.unsynced > 0 && localstore.totals.tick > tick,
        signal,
      );
  }
}

export type PullRange = {
  bin: number;
  from: number;
  /** Null to go on with new stamp references until the signal aborts. */
  to: number | null;
  limit: number;
  /** How long new stamp references wait before they are given out, which also gathers them into fewer pages. */
  settleMs: number;
  isWanted(stampRef: IndexedStampRef): boolean;
  /** The first position from this one on that the subscriber may need. */
  firstNeeded?: (from: number) => number;
};

/** One bin of the pull index, in pages that together cover the range without a gap. */
export async function* subscribePull(
  localstore: Localstore,
  range: PullRange,
  signal: AbortSignal,
): AsyncGenerator<PullPage> {
  const { bin, to, limit, settleMs } = range;
  const arrivals = (): number => localstore.totals.binCursors.reduce((sum, count) => sum + count, 0);
  const cursor = (): number =>
    Math.min(at(localstore.totals.binCursors, bin), to ?? Number.POSITIVE_INFINITY);
  for (let { from } = range; from < (to ?? Number.POSITIVE_INFINITY) && !signal.aborted; ) {
    await whenLocalstore(localstore, () => cursor() > from, signal);
    let end = cursor();
    // Every page costs four signatures and two requests, so on a busy node it gets time to fill.
    for (let round = 1; to === null; round++) {
      const arrivedBefore = arrivals();
      await delay(settleMs, null, { signal }).catch(() => {});
      const isFull = end - from >= limit * READS_PER_PAGE_MAX;
      if (arrivals() === arrivedBefore || isFull || round === SETTLE_ROUNDS_MAX) break;
      end = cursor();
    }
    while (from < end && !signal.aborted) {
      const start = Math.min(end, range.firstNeeded?.(from) ?? from);
      const page = { ...(await gatherPage(localstore, range, start, end)), from };
      yield page;
      from = page.to;
    }
  }
}

async function gatherPage(
  localstore: Localstore,
  { bin, limit, isWanted }: PullRange,
  from: number,
  end: number,
): Promise<PullPage> {
  const page: PullPage = { from, to: from, stampRefs: [] };
  for (let reads = 0; reads < READS_PER_PAGE_MAX && page.to < end; reads++) {
    const room = limit - page.stampRefs.length;
    if (room < limit / 4) break;
    const rows = await localstore.pullPage(bin, page.to, Math.min(room, end - page.to));
    page.to = rows.length < room ? end : Math.min(end, at(rows, room - 1).id + 1);
    page.stampRefs.push(...rows.filter((stampRef) => stampRef.id < end && isWanted(stampRef)));
  }
  return page;
}
