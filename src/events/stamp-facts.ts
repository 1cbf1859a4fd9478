import type { SkepEvent } from './catalogue.ts';

// What the events of a stamps log come to, for those who read it without replaying it.

type Upload = { batchId: Buffer; uploadId: Buffer };

export function slotsGivenBy(
  event: SkepEvent,
): (Upload & { slots: { address: Buffer; position: number }[] }) | null {
  if (event.type === 'SlotsIssued') return event;
  return event.type === 'StampClaimed' ? event.postage : null;
}

/** Without a reference, the upload's chunks are no longer wanted. */
export function uploadEndedBy(event: SkepEvent): (Upload & { reference?: Buffer }) | null {
  return event.type === 'UploadCompleted' || event.type === 'UploadAbandoned' ? event : null;
}
