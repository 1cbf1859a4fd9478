import { Refusal } from '../../base/refusal.ts';
import type { NodeEvent, Place } from '../../events/localstore.ts';
import { areDistinct, PAYLOAD_BYTES_MAX } from '../../formats/swarm/chunk.ts';
import { PIN_BATCH } from '../../formats/swarm/stamp.ts';
import { type Batch, ruleBroken } from '../ledger/state.ts';
import type { StoredChunk, UploadStatus } from './chunks.ts';
import { isLasting } from './chunks.ts';

// When chunks may enter a node's store, and when they may lose what holds them there.

export function checkPlaces(
  addresses: readonly Buffer[],
  places: readonly Place[],
  isSlotTaken: (slot: number) => boolean,
): Refusal | null {
  const isSound =
    places.length === addresses.length &&
    new Set(places.map(({ slot }) => slot)).size === places.length &&
    areDistinct(addresses) &&
    places.every(({ slot, length }) => length <= PAYLOAD_BYTES_MAX && !isSlotTaken(slot));
  return isSound ? null : ruleBroken('each chunk must come once, and get one free slot');
}

export function checkArrival(status: UploadStatus | null): Refusal | null {
  if (status !== 'dropped') return null;
  return new Refusal('upload_aborted', 'The upload of these chunks was given up. Send it again.');
}

/** An open upload is kept or dropped once. Only a pin or a vault's is dropped after it was kept. */
export function decideUploadStatus(
  { type, batchId }: NodeEvent<'UploadKept' | 'UploadDropped'>,
  status: UploadStatus | null,
): UploadStatus | Refusal {
  const isRelease = status === 'kept' && type === 'UploadDropped' && isLasting(batchId);
  if (status !== 'open' && !isRelease) return ruleBroken('the upload is not open here');
  return type === 'UploadKept' ? 'kept' : 'dropped';
}

/** What a node must record of an upload, given how that stands in its own log. */
export function settlementOf(
  here: UploadStatus | null,
  inLog: 'open' | 'completed' | 'abandoned' | null,
): 'UploadKept' | 'UploadDropped' | null {
  if (inLog === 'completed') return here === 'open' ? 'UploadKept' : null;
  return inLog === 'abandoned' && (here === 'open' || here === 'kept') ? 'UploadDropped' : null;
}

export function checkClearing(status: UploadStatus | null): Refusal | null {
  return status === 'dropped' ? null : ruleBroken('the upload was not dropped');
}

/**
 * Stamp references go only once their batch has expired or their upload was dropped. The chunks of an upload
 * that never completed, and those that a vault has released, are `unwanted`, and do not even stay as cache.
 */
export function decideRelease(
  { batchId }: NodeEvent<'HoldsReleased'>,
  { page, status, batch }: { page: Buffer | null; status: UploadStatus | null; batch: Batch | null },
): { page: Buffer; unwanted: boolean } | Refusal {
  if (!page) return ruleBroken('there is no such page of stamp references');
  if (status !== 'dropped' && !batch?.expired) return ruleBroken('the chunks are still paid for');
  return { page, unwanted: status === 'dropped' && !batchId.equals(PIN_BATCH) };
}

export function checkLoss(
  { chunks }: NodeEvent<'ChunksLost'>,
  chunkAt: (address: Buffer) => StoredChunk | null,
): Refusal | null {
  const liesThere = chunks.every(({ address, slot }) => chunkAt(address)?.slot === slot);
  return liesThere ? null : ruleBroken('a lost chunk did not lie in that slot');
}

/** An erasure voids only stamps of ordinary batches. What a vault or a pin holds goes with its upload. */
export function checkErasedStamps({ stamps }: NodeEvent<'ChunksErased'>): Refusal | null {
  return stamps && isLasting(stamps.batchId)
    ? ruleBroken("an erasure cannot void a vault's or a pin's stamps")
    : null;
}

export function checkProgress(
  { count }: NodeEvent<'ErasuresFinished' | 'ReleasesFinished'>,
  before: number,
): Refusal | null {
  return count > before ? null : ruleBroken('the node has come that far already');
}
