import { hex, mapKey } from '../../base/bytes.ts';
import { isSame } from '../../base/bytes-map.ts';
import { groupBy } from '../../base/collections.ts';
import type { Refusal } from '../../base/refusal.ts';
import type { Place, StampRefId } from '../../events/localstore.ts';
import { isVaultBatch, NO_UPLOAD, PIN_BATCH } from '../../formats/swarm/stamp.ts';
import { ruleBroken } from '../ledger/state.ts';

/** A stamp that keeps a chunk in the reserve. */
export type StampRef = {
  batchId: Buffer;
  uploadId: Buffer;
  position: number;
  timestamp: bigint;
  /** A Bee stamp's signature. A run's is not kept: the cluster key signs afresh what a node forwards. */
  signature: Buffer | null;
  /** The stamp reference's position in its bin of the pull index. */
  pullId: number;
  /** Its position in the push index, or 0 once the replicas have it. */
  pushId: number;
};

/** A chunk with stamp references is reserve. One without is cache, and stands in the GC index. */
export type StoredChunk = {
  /** Null while the bytes are lost. */
  slot: number | null;
  span: bigint;
  length: number;
  stampRefs: readonly StampRef[];
  /** When it was last used as cache, or 0 if it never was cache. */
  accessTick: number;
};

/** How an upload of several runs stands on this node. Null if none of it has arrived. */
export type UploadStatus = 'open' | 'kept' | 'dropped';
export type StatusOf = (uploadId: Buffer) => UploadStatus | null;

/** Whether this is the batch of the pins or of vaults, where each upload holds its chunks by itself. */
export function isLasting(batchId: Buffer): boolean {
  return batchId.equals(PIN_BATCH) || isVaultBatch(batchId);
}

export function isCache(chunk: StoredChunk): boolean {
  return chunk.stampRefs.length === 0;
}

/** What it leaves out matches any stamp reference. */
export type StampRefPattern = { batchId: Buffer; uploadId?: Buffer; timestamp?: bigint };

export function matches(
  stampRef: StampRef,
  { batchId, uploadId = stampRef.uploadId, timestamp = stampRef.timestamp }: StampRefPattern,
): boolean {
  return (
    stampRef.timestamp === timestamp &&
    isSame(stampRef.batchId, batchId) &&
    isSame(stampRef.uploadId, uploadId)
  );
}

/**
 * Whether this stamp reference would add nothing: it is there, or the batch holds the chunk for good already.
 * In a mutable batch only the same stamp will do, since another may be about to be overwritten. From version 2
 * on an earlier stamp never does, since an erasure that this node has yet to hear of may have voided it.
 */
export function isCovered(
  chunk: StoredChunk | null,
  id: Omit<StampRefId, 'address'>,
  { immutable, rulesVersion }: { immutable: boolean; rulesVersion: number },
  statusOf: StatusOf,
): boolean {
  if (!chunk) return false;
  // Any other pin or version may be removed.
  if (isLasting(id.batchId)) return chunk.stampRefs.some((stampRef) => matches(stampRef, id));
  return chunk.stampRefs.some(
    ({ batchId, uploadId, timestamp }) =>
      batchId.equals(id.batchId) &&
      (immutable ? rulesVersion < 2 || timestamp >= id.timestamp : timestamp === id.timestamp) &&
      (uploadId.equals(id.uploadId) || uploadId.equals(NO_UPLOAD) || statusOf(uploadId) === 'kept'),
  );
}

/**
 * New bytes always take the place of old ones, which may have rotted unnoticed. Payloads with one
 * address differ at most in trailing zeros, and the first length stays.
 */
export function placed(chunk: StoredChunk | null, { slot, span, length }: Place): StoredChunk {
  return chunk ? { ...chunk, slot } : { slot, span, length, stampRefs: [], accessTick: 0 };
}

export function withStampRef(
  { slot, span, length, stampRefs, accessTick }: StoredChunk,
  stampRef: StampRef,
): StoredChunk {
  return {
    slot,
    span,
    length,
    stampRefs: stampRefs.length === 0 ? [stampRef] : [...stampRefs, stampRef],
    accessTick,
  };
}

/** In groups of one upload under one batch. Those of one upload mostly follow one another. */
export function byUpload<T extends Pick<StampRefId, 'batchId' | 'uploadId'>>(stampRefs: readonly T[]): T[][] {
  let last: { stampRef: T; name: string } | undefined;
  const nameOf = (stampRef: T): string => {
    if (last?.stampRef.batchId !== stampRef.batchId || last.stampRef.uploadId !== stampRef.uploadId)
      last = { stampRef, name: uploadName(stampRef) };
    return last.name;
  };
  return [...groupBy(stampRefs, nameOf).values()];
}

export function uploadName({ batchId, uploadId }: Pick<StampRefId, 'batchId' | 'uploadId'>): string {
  return mapKey(batchId) + mapKey(uploadId);
}

/**
 * What is left without these stamp references. With none left it is fresh cache, or gone if it is worthless.
 */
export function released(
  chunk: StoredChunk,
  id: StampRefPattern,
  { unwanted, nextTick }: { unwanted: boolean; nextTick: () => number },
): StoredChunk | null {
  const stampRefs = chunk.stampRefs.filter((stampRef) => !matches(stampRef, id));
  if (stampRefs.length > 0 || isCache(chunk)) return { ...chunk, stampRefs };
  if (chunk.slot === null || (unwanted && chunk.accessTick === 0)) return null;
  return { ...chunk, stampRefs, accessTick: nextTick() };
}

export function withPushId(chunk: StoredChunk, id: StampRefId, pushId: number): StoredChunk {
  return {
    ...chunk,
    stampRefs: chunk.stampRefs.map((stampRef) =>
      matches(stampRef, id) ? { ...stampRef, pushId } : stampRef,
    ),
  };
}

/** Paid and unsynced chunks have stamp references, so only cache passes. */
export function checkIsCache(address: Buffer, chunk: StoredChunk | null): Refusal | null {
  if (!chunk) return ruleBroken(`chunk ${hex(address)} is not stored`);
  return isCache(chunk) ? null : ruleBroken(`chunk ${hex(address)} is paid for, and is no cache`);
}
