import { Refusal } from '../../base/refusal.ts';
import type { StampEvent } from '../../events/stamps.ts';
import { addressOfSealed } from '../../formats/swarm/owner-chunk.ts';
import { NO_UPLOAD } from '../../formats/swarm/stamp.ts';
import { shardOf } from '../../log/names.ts';
import { type Batch, type Cluster, ruleBroken } from '../ledger/state.ts';
import type { UploadStatus } from './issuance.ts';

// What a stamps log records beside slots: how uploads begin and end, pins, and single-owner chunks.

/** Batches and single-owner addresses are shared out by their first bytes. Tags go with the pins. */
export function checkShard({ stampShards }: Cluster, shard: number, id: Buffer): Refusal | null {
  return shardOf(id, stampShards) === shard ? null : ruleBroken('it belongs to another shard');
}

export function checkUploadStart(uploadId: Buffer, status: UploadStatus | null): Refusal | null {
  return uploadId.equals(NO_UPLOAD) || status !== null ? ruleBroken('the upload id is taken') : null;
}

/** An upload ends once, as completed or as abandoned. */
export function checkUploadEnd(status: UploadStatus | null): Refusal | null {
  if (status === 'open') return null;
  if (status !== 'abandoned') return ruleBroken('the upload is not open');
  return new Refusal(
    'unavailable',
    'The cluster gave the upload up while its node was out of reach. Send it again.',
  );
}

/** In a mutable batch, another upload may have overwritten the file's root already. */
export function checkCompletion(
  { immutable }: Batch,
  { isRootStamped }: { isRootStamped: boolean },
): Refusal | null {
  return immutable && !isRootStamped ? ruleBroken('the file has no stamp from this batch') : null;
}

/** `pin` is the upload id under which the reference is pinned now, if it is. */
export function checkPinChange(
  { type, uploadId }: StampEvent<'Pinned' | 'Unpinned' | 'PinErased'>,
  pin: Buffer | null,
): Refusal | null {
  if (type === 'Pinned') return pin ? ruleBroken('the reference is pinned already') : null;
  return pin?.equals(uploadId) ? null : ruleBroken('there is no such pin');
}

export function checkOwnerChunk(event: StampEvent<'OwnerChunkWritten'>): Refusal | null {
  if (addressOfSealed(event)?.equals(event.reference)) return null;
  return ruleBroken("the chunk is not signed by its address's owner");
}
