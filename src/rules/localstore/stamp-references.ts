import { Refusal } from '../../base/refusal.ts';
import type { NodeEvent, Place } from '../../events/localstore.ts';
import { areDistinct, PAYLOAD_BYTES_MAX } from '../../formats/swarm/chunk.ts';
import { PIN_BATCH } from '../../formats/swarm/stamp.ts';
import { type Batch, ruleBroken } from '../ledger/state.ts';
import type { StoredChunk, UploadStatus } from './chunks.ts';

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

/** An open upload is kept or dropped once. Only a pin is dropped after it was kept. */
export function decideUploadStatus(
  { type, batchId }: NodeEvent<'UploadKept' | 'UploadDropped'>,
  status: UploadStatus | null,
): UploadStatus | Refusal {
  const isUnpinning = status === 'kept' && type === 'UploadDropped' && batchId.equals(PIN_BATCH);
  if (status !== 'open' && !isUnpinning) return ruleBroken('the upload is not open here');
  return type === 'UploadKept' ? 'kept' : 'dropped';
}

export function checkClearing(status: UploadStatus | null): Refusal | null {
  return status === 'dropped' ? null : ruleBroken('the upload was not dropped');
}

/**
 * Stamp references go only once their batch has expired or their upload was dropped. The chunks of an upload
 * that never completed are `unwanted`, and do not even stay as cache.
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
