import { FULL_SPAN, PAYLOAD_BYTES_MAX } from '../../formats/swarm/chunk.ts';
import { BINS } from '../../formats/swarm/overlay.ts';
import type { StampRef, StoredChunk } from '../../rules/localstore/chunks.ts';
import type { RowSource } from '../../storage/key-value.ts';
import type { DigestedRows } from './digested-rows.ts';
import {
  type IndexedStampRef,
  localKeys,
  readStampRefId,
  STAMP_REF_ID_BYTES,
  writeStampRefId,
} from './rows.ts';

// The pull index gains a stamp reference for every chunk, and a row apiece would be a third of an upload's writes.
// A page is the stamp references that are left of 32 positions, each as
//   position in the page [1] | stamp reference id | position in its bucket [4] | slot + 1, or 0 [6]
// The slot is a hint for sending the chunk without a look-up, and only given for a full leaf under a run.

const PULL_PAGE_REFS = 32;
const [BUCKET_POSITION, SLOT, ITEM_BYTES] = [
  1 + STAMP_REF_ID_BYTES,
  5 + STAMP_REF_ID_BYTES,
  11 + STAMP_REF_ID_BYTES,
];

/** `slot` is where the chunk lay when the stamp reference was indexed. */
export type PulledStampRef = IndexedStampRef & { position: number; slot: number | null };

type Page = { key: Buffer; before: Buffer | null; items: Buffer; present: number };

export const pullPageOf = (pullId: number): number => Math.floor(pullId / PULL_PAGE_REFS);

export function stampRefsInPage(page: number, value: Buffer): PulledStampRef[] {
  const stampRefs: PulledStampRef[] = [];
  for (let offset = 0; offset < value.length; offset += ITEM_BYTES) {
    const pullId = page * PULL_PAGE_REFS + (value[offset] as number);
    const { address, batchId, uploadId, timestamp, id } = readStampRefId(
      value,
      offset + 1,
      pullId,
      stampRefs.at(-1),
    );
    const slot = value.readUIntBE(offset + SLOT, 6) - 1;
    stampRefs.push({
      address,
      batchId,
      uploadId,
      timestamp,
      id,
      position: value.readUInt32BE(offset + BUCKET_POSITION),
      slot: slot < 0 ? null : slot,
    });
  }
  return stampRefs;
}

/** The pages that one entry changes. One that was not loaded is taken to be new. */
export class PullPages {
  private readonly pages = new Map<number, Page>();

  constructor(private readonly store: RowSource) {}

  async load(places: readonly { bin: number; pullId: number }[]): Promise<void> {
    const wanted = [...new Set(places.map(({ bin, pullId }) => nameOf(bin, pullId)))].filter(
      (name) => !this.pages.has(name),
    );
    const values = await this.store.getMany(wanted.map(keyOfPage));
    for (const [index, name] of wanted.entries()) this.open(name, values[index] ?? null);
  }

  /** Without a chunk, the stamp reference is removed. */
  set(bin: number, address: Buffer, stampRef: StampRef, chunk: StoredChunk | null): void {
    const name = nameOf(bin, stampRef.pullId);
    const page = this.pages.get(name) ?? this.open(name, null);
    const position = stampRef.pullId % PULL_PAGE_REFS;
    page.present = chunk ? page.present | (1 << position) : page.present & ~(1 << position);
    if (!chunk) return;
    const offset = position * ITEM_BYTES;
    const isPlain = chunk.span === FULL_SPAN && chunk.length === PAYLOAD_BYTES_MAX && !stampRef.signature;
    page.items[offset] = position;
    writeStampRefId(page.items, offset + 1, address, stampRef);
    page.items.writeUInt32BE(stampRef.position, offset + BUCKET_POSITION);
    page.items.writeUIntBE(isPlain && chunk.slot !== null ? chunk.slot + 1 : 0, offset + SLOT, 6);
  }

  save(rows: DigestedRows): void {
    for (const { key, before, items, present } of this.pages.values()) {
      let length = 0;
      for (let position = 0; position < PULL_PAGE_REFS; position++) {
        if (!((present >>> position) & 1)) continue;
        if (length < position * ITEM_BYTES)
          items.copyWithin(length, position * ITEM_BYTES, (position + 1) * ITEM_BYTES);
        length += ITEM_BYTES;
      }
      rows.append(key, before, length > 0 ? items.subarray(0, length) : null);
    }
  }

  private open(name: number, before: Buffer | null): Page {
    const page = {
      key: keyOfPage(name),
      before,
      items: Buffer.allocUnsafe(PULL_PAGE_REFS * ITEM_BYTES),
      present: 0,
    };
    for (let offset = 0; before && offset < before.length; offset += ITEM_BYTES) {
      const position = before[offset] as number;
      before.copy(page.items, position * ITEM_BYTES, offset, offset + ITEM_BYTES);
      page.present |= 1 << position;
    }
    this.pages.set(name, page);
    return page;
  }
}

const nameOf = (bin: number, pullId: number): number => pullPageOf(pullId) * BINS + bin;
const keyOfPage = (name: number): Buffer => localKeys.pull(name % BINS, Math.floor(name / BINS));
