import { hex, mapKey } from '../../base/bytes.ts';
import { Refusal } from '../../base/refusal.ts';
import { encode } from '../../codec/codec.ts';
import type { StampEvent } from '../../events/stamps.ts';
import { stampEvent } from '../../events/stamps.ts';
import { bucketCapacity, bucketOf, NO_UPLOAD, type StampSlot } from '../../formats/swarm/stamp.ts';
import { type Batch, ruleBroken } from '../ledger/state.ts';

/** `selfStamped` batches get their slots from the owner's own stamper, and never from the issuer. */
export type BatchUsage = {
  slots: number;
  fullestBucket: number;
  selfStamped: boolean;
  lastTimestamp: bigint;
};
export type UploadStatus = 'open' | 'completed' | 'abandoned';
export type Occupant = { address: Buffer; uploadId: Buffer; timestamp: bigint };

export const UNUSED: BatchUsage = { slots: 0, fullestBucket: 0, selfStamped: false, lastTimestamp: 0n };

/** How far an overwrite looks past slots that the same upload holds. */
const OWN_SLOTS_SKIPPED_MAX = 64;

export interface Buckets {
  countOf(bucket: number): number;
  nextOverwrite(bucket: number): Promise<number>;
  /** Null if the slot is free, or was given only in the run that is being decided. */
  occupantOf(bucket: number, position: number): Promise<Occupant | null>;
}

/** `kept` are the run's chunks that have their slots already. */
export type SlotRequest = { uploadId: Buffer; unstamped: readonly Buffer[]; kept: readonly Buffer[] };

/**
 * Gives each address the next position in its bucket: all of them, or none. A full bucket of a mutable
 * batch is overwritten in turn, but an upload never overwrites its own chunks.
 */
export async function decideSlots(
  batch: Batch,
  usage: BatchUsage,
  { uploadId, unstamped, kept }: SlotRequest,
  buckets: Buckets,
): Promise<Pick<StampEvent<'SlotsIssued'>, 'slots' | 'overwritten'> | Refusal> {
  if (usage.selfStamped) return twoStampers(batch);
  const capacity = bucketCapacity(batch.depth);
  const counts = new Map<number, number>();
  const turns = new Map<number, number>();
  const spared = new Set(batch.immutable ? [] : kept.map(mapKey));
  const overwritten: Buffer[] = [];

  async function overwrite(bucket: number): Promise<number | null> {
    const first = turns.get(bucket) ?? (await buckets.nextOverwrite(bucket));
    for (let step = 0; step < Math.min(capacity, OWN_SLOTS_SKIPPED_MAX); step++) {
      const position = (first + step) % capacity;
      const occupant = await buckets.occupantOf(bucket, position);
      if (!occupant || spared.has(mapKey(occupant.address))) continue;
      if (!uploadId.equals(NO_UPLOAD) && occupant.uploadId.equals(uploadId)) continue;
      spared.add(mapKey(occupant.address));
      overwritten.push(occupant.address);
      turns.set(bucket, position + 1);
      return position;
    }
    return null;
  }

  const slots: StampEvent<'SlotsIssued'>['slots'] = [];
  for (const address of unstamped) {
    const bucket = bucketOf(address);
    const count = counts.get(bucket) ?? buckets.countOf(bucket);
    const position = count < capacity ? count : batch.immutable ? null : await overwrite(bucket);
    if (position === null) {
      const problem = `Bucket full: bucket ${bucket} of batch ${hex(batch.id)} has no room past ${capacity} chunks.`;
      return new Refusal('bucket_full', `${problem} Dilute it, or buy a batch deeper than ${batch.depth}.`);
    }
    counts.set(bucket, count + 1);
    slots.push({ address, position });
  }
  return { slots, overwritten };
}

/** Later than any before in the batch, so that of two stamps for one slot the newer is plain. */
export function nextTimestamp({ lastTimestamp }: BatchUsage, time: number): bigint {
  const nanoseconds = BigInt(time) * 1_000_000n;
  return nanoseconds > lastTimestamp ? nanoseconds : lastTimestamp + 1n;
}

/**
 * A stamp that is on record already is sent again without effect. `issued` is the chunk's slot from the
 * issuer.
 */
export function isOnRecord(
  { immutable }: Batch,
  slot: StampSlot,
  issued: StampSlot | null,
  occupant: Occupant | null,
): boolean {
  const recorded =
    issued?.position === slot.position ? issued : occupant?.address.equals(slot.address) ? occupant : null;
  return recorded !== null && (immutable || recorded.timestamp === slot.timestamp);
}

export function checkStampClaim(
  batch: Batch,
  usage: BatchUsage,
  { timestamp }: StampSlot,
  occupant: Occupant | null,
): Refusal | null {
  if (usage.slots > 0 && !usage.selfStamped) return twoStampers(batch);
  if (!occupant || (!batch.immutable && timestamp > occupant.timestamp)) return null;
  const remedy = batch.immutable ? 'the next index' : 'the next index or a later timestamp';
  return new Refusal(
    'slot_taken',
    `That slot already holds chunk ${hex(occupant.address)}. Stamp with ${remedy}.`,
  );
}

function twoStampers(batch: Batch): Refusal {
  const problem = `Batch ${hex(batch.id)} already has stamps from another stamper, and slots would collide.`;
  return new Refusal(
    'slot_taken',
    `${problem} Use one batch for your own stamps and another for the node's.`,
  );
}

/** Replay decides an event's slots again, and must come to the very same event. */
export function checkSameSlots(event: StampEvent, decided: StampEvent | null): Refusal | null {
  if (decided && encode(stampEvent, decided).equals(encode(stampEvent, event))) return null;
  return ruleBroken('a slot is given twice or out of turn, or a chunk gets a second one');
}
