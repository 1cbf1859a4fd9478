import type { EventOf } from '../events/catalogue.ts';
import { hex } from '../formats/bytes.ts';
import { bucketCapacity, bucketOf } from '../formats/stamp.ts';
import { Refusal } from '../refusal.ts';
import { type Batch, ruleBroken } from './state.ts';

/** `selfStamped` batches get their slots from the owner's own stamper, and never from the issuer. */
export type BatchUsage = { slots: number; fullestBucket: number; selfStamped: boolean };
export type UploadStatus = 'open' | 'completed' | 'abandoned';

export const UNUSED: BatchUsage = { slots: 0, fullestBucket: 0, selfStamped: false };

/** Gives each address the next position in its bucket: all of them, or none. */
export function decideSlots(
  batch: Batch,
  usage: BatchUsage,
  unstamped: readonly Buffer[],
  countOf: (bucket: number) => number,
): EventOf<'SlotsIssued'>['slots'] | Refusal {
  if (usage.selfStamped) return twoStampers(batch);
  const capacity = bucketCapacity(batch.depth);
  const counts = new Map<number, number>();
  const slots: EventOf<'SlotsIssued'>['slots'] = [];
  for (const address of unstamped) {
    const bucket = bucketOf(address);
    const position = counts.get(bucket) ?? countOf(bucket);
    if (position >= capacity) {
      const problem = `Bucket full: bucket ${bucket} of batch ${hex(batch.id)} has no room past ${capacity} chunks.`;
      return new Refusal('bucket_full', `${problem} Buy a batch deeper than ${batch.depth}.`);
    }
    counts.set(bucket, position + 1);
    slots.push({ address, position });
  }
  return slots;
}

export function checkClaim(batch: Batch, usage: BatchUsage, claimedBy: Buffer | null): Refusal | null {
  if (usage.slots > 0 && !usage.selfStamped) return twoStampers(batch);
  if (!claimedBy) return null;
  return new Refusal(
    'slot_taken',
    `That slot already holds chunk ${hex(claimedBy)}. Stamp with the next index.`,
  );
}

function twoStampers(batch: Batch): Refusal {
  const problem = `Batch ${hex(batch.id)} already has stamps from another stamper, and slots would collide.`;
  return new Refusal(
    'slot_taken',
    `${problem} Use one batch for your own stamps and another for the node's.`,
  );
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
