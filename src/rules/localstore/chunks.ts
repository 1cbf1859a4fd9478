import { hex, mapKey } from '../../base/bytes.ts';
import { isSame } from '../../base/bytes-map.ts';
import { groupBy } from '../../base/collections.ts';
import type { Refusal } from '../../base/refusal.ts';
import type { HoldId, Place } from '../../events/localstore.ts';
import { NO_UPLOAD, PIN_BATCH } from '../../formats/swarm/stamp.ts';
import { ruleBroken } from '../ledger/state.ts';

/** A stamp that keeps a chunk in the reserve. */
export type Hold = {
  batchId: Buffer;
  uploadId: Buffer;
  position: number;
  timestamp: bigint;
  /** A Bee stamp's signature. A run's is not kept: the cluster key signs afresh what a node forwards. */
  signature: Buffer | null;
  /** The hold's position in its bin of the pull index. */
  pullId: number;
  /** Its position in the push index, or 0 once the replicas have it. */
  pushId: number;
};

/** A chunk with holds is reserve. One without is cache, and stands in the GC index. */
export type StoredChunk = {
  /** Null while the bytes are lost. */
  slot: number | null;
  span: bigint;
  length: number;
  holds: readonly Hold[];
  /** When it was last used as cache, or 0 if it never was cache. */
  accessTick: number;
};

/** How an upload of several runs stands on this node. Null if none of it has arrived. */
export type UploadFate = 'open' | 'kept' | 'dropped';
export type FateOf = (uploadId: Buffer) => UploadFate | null;

export function isCache(chunk: StoredChunk): boolean {
  return chunk.holds.length === 0;
}

/** What it leaves out matches any hold. */
export type HoldPattern = { batchId: Buffer; uploadId?: Buffer; timestamp?: bigint };

export function matches(
  hold: Hold,
  { batchId, uploadId = hold.uploadId, timestamp = hold.timestamp }: HoldPattern,
): boolean {
  return hold.timestamp === timestamp && isSame(hold.batchId, batchId) && isSame(hold.uploadId, uploadId);
}

/**
 * Whether this hold would add nothing: it is there, or the batch holds the chunk for good already. In a
 * mutable batch only the same stamp will do, since another may be about to be overwritten.
 */
export function isCovered(
  chunk: StoredChunk | null,
  id: Omit<HoldId, 'address'>,
  { immutable }: { immutable: boolean },
  fateOf: FateOf,
): boolean {
  if (!chunk) return false;
  // Any other pin may be removed.
  if (id.batchId.equals(PIN_BATCH)) return chunk.holds.some((hold) => matches(hold, id));
  return chunk.holds.some(
    ({ batchId, uploadId, timestamp }) =>
      batchId.equals(id.batchId) &&
      (immutable || timestamp === id.timestamp) &&
      (uploadId.equals(id.uploadId) || uploadId.equals(NO_UPLOAD) || fateOf(uploadId) === 'kept'),
  );
}

/**
 * New bytes always take the place of old ones, which may have rotted unnoticed. Payloads with one
 * address differ at most in trailing zeros, and the first length stays.
 */
export function placed(chunk: StoredChunk | null, { slot, span, length }: Place): StoredChunk {
  return chunk ? { ...chunk, slot } : { slot, span, length, holds: [], accessTick: 0 };
}

export function withHold({ slot, span, length, holds, accessTick }: StoredChunk, hold: Hold): StoredChunk {
  return { slot, span, length, holds: holds.length === 0 ? [hold] : [...holds, hold], accessTick };
}

/** In groups of one upload under one batch. Those of one upload mostly follow one another. */
export function byUpload<T extends Pick<HoldId, 'batchId' | 'uploadId'>>(holds: readonly T[]): T[][] {
  let last: { hold: T; name: string } | undefined;
  const nameOf = (hold: T): string => {
    if (last?.hold.batchId !== hold.batchId || last.hold.uploadId !== hold.uploadId)
      last = { hold, name: uploadName(hold) };
    return last.name;
  };
  return [...groupBy(holds, nameOf).values()];
}

export function uploadName({ batchId, uploadId }: Pick<HoldId, 'batchId' | 'uploadId'>): string {
  return mapKey(batchId) + mapKey(uploadId);
}

/** What is left without these holds. With none left it is fresh cache, or gone if it is worthless. */
export function released(
  chunk: StoredChunk,
  id: HoldPattern,
  { unwanted, nextTick }: { unwanted: boolean; nextTick: () => number },
): StoredChunk | null {
  const holds = chunk.holds.filter((hold) => !matches(hold, id));
  if (holds.length > 0 || isCache(chunk)) return { ...chunk, holds };
  if (chunk.slot === null || (unwanted && chunk.accessTick === 0)) return null;
  return { ...chunk, holds, accessTick: nextTick() };
}

export function withPushId(chunk: StoredChunk, id: HoldId, pushId: number): StoredChunk {
  return { ...chunk, holds: chunk.holds.map((hold) => (matches(hold, id) ? { ...hold, pushId } : hold)) };
}

/** Paid and unsynced chunks have holds, so only cache passes. */
export function checkIsCache(address: Buffer, chunk: StoredChunk | null): Refusal | null {
  if (!chunk) return ruleBroken(`chunk ${hex(address)} is not stored`);
  return isCache(chunk) ? null : ruleBroken(`chunk ${hex(address)} is paid for, and is no cache`);
}
