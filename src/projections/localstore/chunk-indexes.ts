import { at } from '../../collections.ts';
import { EMPTY, mapKey } from '../../formats/bytes.ts';
import { proximity } from '../../formats/chunk.ts';
import { type Hold, isCache, type StoredChunk } from '../../rules/localstore.ts';
import type { RowSource } from '../../storage/key-value.ts';
import { isTaken, PAGE_BYTES, pageOf, setTaken } from '../../storage/slot-map.ts';
import { numberBytes, trailingNumber } from '../keys.ts';
import type { DigestedRows } from './digested-rows.ts';
import { decodeChunk, encodeChunk, encodeHoldId, localKeys, type Totals } from './rows.ts';

const NO_HOLDS: readonly Hold[] = [];

async function readChunks(rows: RowSource, addresses: readonly Buffer[]): Promise<(StoredChunk | null)[]> {
  const values = await rows.getMany(addresses.map(localKeys.retrieval));
  const ticks = await rows.getMany(addresses.filter((_, index) => values[index]).map(localKeys.access));
  let next = 0;
  return values.map((value) => {
    if (!value) return null;
    const tick = ticks[next++];
    return decodeChunk(value, tick ? trailingNumber(tick) : 0);
  });
}

/**
 * The one place where chunk rows change. Every index and counter follows from the difference between a
 * chunk before and after, so that none can drift from the others.
 */
export class ChunkIndexes {
  /** Slots that no row names any more. */
  readonly freedSlots: number[] = [];
  private readonly chunks = new Map<string, StoredChunk | null>();
  private readonly slotPages = new Map<number, { before: Buffer | null; bits: Buffer }>();

  constructor(
    private readonly source: RowSource,
    private readonly rows: DigestedRows,
    private readonly totals: Totals,
    private readonly overlay: Buffer,
  ) {}

  /** Chunks must be loaded before they are read or updated, and new slots before they are given. */
  async load(addresses: readonly Buffer[], newSlots: readonly number[] = []): Promise<void> {
    const missing = addresses.filter((address) => !this.chunks.has(mapKey(address)));
    const pages = new Set(newSlots.map(pageOf));
    for (const [index, chunk] of (await readChunks(this.source, missing)).entries()) {
      this.chunks.set(mapKey(at(missing, index)), chunk);
      if (typeof chunk?.slot === 'number') pages.add(pageOf(chunk.slot));
    }
    const unloaded = [...pages].filter((page) => !this.slotPages.has(page));
    for (const [index, before] of (await this.source.getMany(unloaded.map(localKeys.slotPage))).entries()) {
      this.slotPages.set(at(unloaded, index), {
        before,
        bits: before ? Buffer.from(before) : Buffer.alloc(PAGE_BYTES),
      });
    }
  }

  get(address: Buffer): StoredChunk | null {
    return this.chunks.get(mapKey(address)) ?? null;
  }

  isSlotTaken(slot: number): boolean {
    return isTaken(this.bitsFor(slot), slot);
  }

  nextTick(): number {
    return ++this.totals.tick;
  }

  nextPullId(address: Buffer): number {
    const bin = proximity(this.overlay, address);
    const pullId = at(this.totals.binCursors, bin);
    this.totals.binCursors[bin] = pullId + 1;
    return pullId;
  }

  /** `change` returns null for a chunk that is not stored. */
  update(address: Buffer, change: (before: StoredChunk | null) => StoredChunk | null): void {
    const name = mapKey(address);
    const before = this.chunks.get(name) ?? null;
    const after = change(before);
    if (after === before) return;
    this.chunks.set(name, after);
    this.rows.replace(
      localKeys.retrieval(address),
      before && encodeChunk(before),
      after && encodeChunk(after),
    );
    this.totals.chunks += Number(after !== null) - Number(before !== null);
    this.updateCache(address, before, after);
    this.updateSlot(address, before, after);
    const holdsBefore = before?.holds ?? NO_HOLDS;
    const holdsAfter = after?.holds ?? NO_HOLDS;
    const bin = proximity(this.overlay, address);
    this.totals.binSizes[bin] =
      at(this.totals.binSizes, bin) + Math.sign(holdsAfter.length) - Math.sign(holdsBefore.length);
    for (const hold of holdsBefore) if (!holdsAfter.includes(hold)) this.indexHold(address, hold, false);
    for (const hold of holdsAfter) if (!holdsBefore.includes(hold)) this.indexHold(address, hold, true);
  }

  finish(): void {
    for (const [page, { before, bits }] of this.slotPages) {
      this.rows.replace(localKeys.slotPage(page), before, bits.some(Boolean) ? bits : null);
    }
  }

  private updateCache(address: Buffer, before: StoredChunk | null, after: StoredChunk | null): void {
    if (!before?.accessTick && !after?.accessTick) return;
    const tickOf = (chunk: StoredChunk | null): Buffer | null =>
      chunk?.accessTick ? numberBytes(chunk.accessTick) : null;
    this.rows.replace(localKeys.access(address), tickOf(before), tickOf(after));
    if (before && isCache(before))
      this.totals.gcSize += this.setRow(localKeys.gc(before.accessTick, address), EMPTY, false);
    if (after && isCache(after))
      this.totals.gcSize += this.setRow(localKeys.gc(after.accessTick, address), EMPTY, true);
  }

  private updateSlot(address: Buffer, before: StoredChunk | null, after: StoredChunk | null): void {
    if (before?.slot === after?.slot) return;
    if (before?.slot === null) {
      this.totals.lost += this.setRow(localKeys.lost(address), EMPTY, false);
    } else if (before) {
      setTaken(this.bitsFor(before.slot), before.slot, false);
      this.freedSlots.push(before.slot);
    }
    if (after?.slot === null) this.totals.lost += this.setRow(localKeys.lost(address), EMPTY, true);
    else if (after) setTaken(this.bitsFor(after.slot), after.slot, true);
  }

  private indexHold(address: Buffer, hold: Hold, present: boolean): void {
    const id = encodeHoldId(address, hold);
    this.setRow(localKeys.pull(proximity(this.overlay, address), hold.pullId), id, present);
    if (hold.pushId > 0) this.totals.unsynced += this.setRow(localKeys.push(hold.pushId), id, present);
  }

  /** Adds or removes a row, and returns what that does to its index's count. */
  private setRow(key: Buffer, value: Buffer, present: boolean): number {
    this.rows.replace(key, present ? null : value, present ? value : null);
    return present ? 1 : -1;
  }

  private bitsFor(slot: number): Buffer {
    const page = this.slotPages.get(pageOf(slot));
    if (!page) throw new Error(`The page of slot ${slot} is not loaded`);
    return page.bits;
  }
}
