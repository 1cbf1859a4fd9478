import { EMPTY, hex } from '../../base/bytes.ts';
import { BytesMap } from '../../base/bytes-map.ts';
import { at } from '../../base/collections.ts';
import { proximity } from '../../formats/swarm/chunk.ts';
import { isCache, type StampRef, type StoredChunk } from '../../rules/localstore/chunks.ts';
import type { RowSource } from '../../storage/key-value.ts';
import { numberBytes, trailingNumber } from '../../storage/keys.ts';
import { isTaken, PAGE_BYTES, pageOf, setTaken } from '../../storage/slot-map.ts';
import type { DigestedRows } from './digested-rows.ts';
import { PullPages } from './pull-pages.ts';
import {
  decodeChunk,
  encodeChunk,
  localKeys,
  STAMP_REF_ID_BYTES,
  type Totals,
  writeStampRefId,
} from './rows.ts';

const NO_STAMP_REFS: readonly StampRef[] = [];

/** A chunk as it is stored, and as the entry has left it so far. */
type Tracked = { key: Buffer; row: Buffer | null; stored: StoredChunk | null; chunk: StoredChunk | null };

/**
 * The one place where chunk rows change. Every index and counter follows from the difference between a
 * chunk before and after, so that none can drift from the others.
 */
export class ChunkIndexes {
  /** Slots that no row names any more. */
  readonly freedSlots: number[] = [];
  private readonly chunks = new BytesMap<Tracked>();
  private readonly slotPages = new Map<number, { before: Buffer | null; bits: Buffer }>();
  private readonly pullPages: PullPages;

  /** `store` has the rows as they were before the entry. */
  constructor(
    private readonly store: RowSource,
    private readonly rows: DigestedRows,
    private readonly totals: Totals,
    private readonly overlay: Buffer,
  ) {
    this.pullPages = new PullPages(store);
  }

  /** Chunks must be loaded before they are read or updated, and new slots before they are given. */
  async load(addresses: readonly Buffer[], newSlots: readonly number[] = []): Promise<void> {
    const missing = addresses.filter((address) => !this.chunks.get(address));
    const keys = missing.map(localKeys.retrieval);
    const bins = [...new Set(missing.map((address) => proximity(this.overlay, address)))];
    const [values] = await Promise.all([
      this.store.getMany(keys),
      this.loadSlotPages(newSlots),
      this.pullPages.load(bins.map((bin) => ({ bin, pullId: at(this.totals.binCursors, bin) }))),
    ]);
    const ticks = await this.store.getMany(missing.filter((_, index) => values[index]).map(localKeys.access));

    const [slots, stampRefs]: [number[], { bin: number; pullId: number }[]] = [[], []];
    let next = 0;
    missing.forEach((address, index) => {
      const row = values[index] ?? null;
      const tick = row && ticks[next++];
      const stored = row && decodeChunk(row, tick ? trailingNumber(tick) : 0);
      this.chunks.set(address, { key: at(keys, index), row, stored, chunk: stored });
      if (!stored) return;
      if (stored.slot !== null) slots.push(stored.slot);
      for (const { pullId } of stored.stampRefs)
        stampRefs.push({ bin: proximity(this.overlay, address), pullId });
    });
    await Promise.all([this.loadSlotPages(slots), this.pullPages.load(stampRefs)]);
  }

  get(address: Buffer): StoredChunk | null {
    return this.chunks.get(address)?.chunk ?? null;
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
    const tracked = this.chunks.get(address);
    if (!tracked) throw new Error(`Chunk ${hex(address)} is not loaded`);
    const before = tracked.chunk;
    const after = change(before);
    if (after === before) return;
    tracked.chunk = after;
    this.totals.chunks += Number(after !== null) - Number(before !== null);
    this.updateCache(address, before, after);
    this.updateSlot(address, before, after);

    const refsBefore = before?.stampRefs ?? NO_STAMP_REFS;
    const refsAfter = after?.stampRefs ?? NO_STAMP_REFS;
    const bin = proximity(this.overlay, address);
    this.totals.binSizes[bin] =
      at(this.totals.binSizes, bin) + Math.sign(refsAfter.length) - Math.sign(refsBefore.length);
    for (const stampRef of refsBefore)
      if (!refsAfter.includes(stampRef)) this.indexStampRef(bin, address, stampRef, null);
    for (const stampRef of refsAfter)
      if (!refsBefore.includes(stampRef)) this.indexStampRef(bin, address, stampRef, after);
  }

  finish(): void {
    for (const {
      value: { key, row, stored, chunk },
    } of this.chunks.entries)
      if (chunk !== stored) this.rows.append(key, row, chunk && encodeChunk(chunk));
    this.pullPages.save(this.rows);
    for (const [page, { before, bits }] of this.slotPages)
      this.rows.append(localKeys.slotPage(page), before, bits.some(Boolean) ? bits : null);
  }

  private async loadSlotPages(slots: readonly number[]): Promise<void> {
    const unloaded = [...new Set(slots.map(pageOf))].filter((page) => !this.slotPages.has(page));
    for (const [index, before] of (await this.store.getMany(unloaded.map(localKeys.slotPage))).entries())
      this.slotPages.set(at(unloaded, index), {
        before,
        bits: before ? Buffer.from(before) : Buffer.alloc(PAGE_BYTES),
      });
  }

  private updateCache(address: Buffer, before: StoredChunk | null, after: StoredChunk | null): void {
    if (!before?.accessTick && !after?.accessTick) return;
    const tickOf = (chunk: StoredChunk | null): Buffer | null =>
      chunk?.accessTick ? numberBytes(chunk.accessTick) : null;
    this.rows.append(localKeys.access(address), tickOf(before), tickOf(after));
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

  private indexStampRef(
    bin: number,
    address: Buffer,
    stampRef: StampRef,
    heldChunk: StoredChunk | null,
  ): void {
    this.pullPages.set(bin, address, stampRef, heldChunk);
    if (stampRef.pushId === 0) return;
    const id = writeStampRefId(Buffer.allocUnsafe(STAMP_REF_ID_BYTES), 0, address, stampRef);
    this.totals.unsynced += this.setRow(localKeys.push(stampRef.pushId), id, heldChunk !== null);
  }

  /** Adds or removes a row, and returns what that does to its index's count. */
  private setRow(key: Buffer, value: Buffer, present: boolean): number {
    this.rows.append(key, present ? null : value, present ? value : null);
    return present ? 1 : -1;
  }

  private bitsFor(slot: number): Buffer {
    const page = this.slotPages.get(pageOf(slot));
    if (!page) throw new Error(`The page of slot ${slot} is not loaded`);
    return page.bits;
  }
}
