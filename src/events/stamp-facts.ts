import { PIN_BATCH } from '../formats/swarm/stamp.ts';
import type { StampEvent } from './stamps.ts';

// What the events of a stamps log come to, for those who read it without replaying it.

type Upload = { batchId: Buffer; uploadId: Buffer };

export function slotsGivenBy(
  event: StampEvent,
): (Upload & { slots: { address: Buffer; position: number }[] }) | null {
  if (event.type === 'ChunksPinned')
    return {
      batchId: PIN_BATCH,
      uploadId: event.uploadId,
      slots: event.addresses.map((address) => ({ address, position: 0 })),
    };
  if (event.type === 'SlotsIssued') return event;
  return event.type === 'StampClaimed' ? event.postage : null;
}

/** Without a reference, the upload's chunks are no longer wanted. */
export function uploadEndedBy(event: StampEvent): (Upload & { reference?: Buffer }) | null {
  if (event.type === 'Pinned') return { ...event, batchId: PIN_BATCH };
  if (event.type === 'Unpinned' || event.type === 'PinErased')
    return { batchId: PIN_BATCH, uploadId: event.uploadId };
  return event.type === 'UploadCompleted' || event.type === 'UploadAbandoned' ? event : null;
}
