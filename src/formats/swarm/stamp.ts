import { keccak256, sha256 } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import { Refusal } from '../../base/refusal.ts';
import { ethereumMessageDigest, SIGNATURE_BYTES, type SigningKey } from '../keys/identity.ts';

export const BUCKET_DEPTH = 16;
export const BEE_STAMP_BYTES = 113;
export const RUN_SLOTS_MAX = 2560;
export const UPLOAD_ID_BYTES = 16;

/** The upload id of stamps that hold unconditionally. */
export const NO_UPLOAD: Buffer = Buffer.alloc(UPLOAD_ID_BYTES);

/** Pins hold chunks as if under this batch, which never expires. Each pin is an upload of its own. */
export const PIN_BATCH: Buffer = keccak256(Buffer.from('skep.pins'));

const SLOT_BYTES = 48;
const RUN_DOMAIN = Buffer.from('skep stamp run 1\n');

/** One place in a batch, given to one chunk. The timestamp is in nanoseconds. */
export type StampSlot = { address: Buffer; bucket: number; position: number; timestamp: bigint };

/**
 * A batch owner's signature over slots: a run of many, or Bee's stamp for exactly one. A run with an
 * upload id holds its chunks only as long as that upload is not abandoned.
 */
export type Postage = {
  form: 'run' | 'bee';
  batchId: Buffer;
  uploadId: Buffer;
  slots: StampSlot[];
  signature: Buffer;
};

export function bucketOf(address: Buffer): number {
  return address.readUInt16BE(0);
}

/** A Bee stamp that pays for a single-owner chunk names that address, which then follows its signature. */
export function stampedAddressOf(signature: Buffer, stored: Buffer): Buffer {
  return signature.length > SIGNATURE_BYTES ? signature.subarray(SIGNATURE_BYTES) : stored;
}

export function bucketCapacity(depth: number): number {
  return 2 ** (depth - BUCKET_DEPTH);
}

export function postageDigest({ form, batchId, uploadId, slots }: Omit<Postage, 'signature'>): Buffer {
  const packed = packSlots(slots);
  if (form === 'run') return sha256(RUN_DOMAIN, batchId, uploadId, packed);
  return ethereumMessageDigest(keccak256(packed.subarray(0, 32), batchId, packed.subarray(32)));
}

export function signPostage(unsigned: Omit<Postage, 'signature'>, owner: SigningKey): Postage {
  return { ...unsigned, signature: owner.sign(postageDigest(unsigned)) };
}

/** `batch[32] | bucket[4] | position[4] | timestamp[8] | signature[65]` */
export function serializeBeeStamp({ batchId, slots, signature }: Postage): Buffer {
  return Buffer.concat([batchId, packSlots([at(slots, 0)]).subarray(32), signature]);
}

export function parseBeeStamp(stamp: Buffer, address: Buffer): Postage {
  if (stamp.length !== BEE_STAMP_BYTES) {
    throw new Refusal('malformed', `A stamp has ${BEE_STAMP_BYTES} bytes, not ${stamp.length}.`);
  }
  const slot: StampSlot = {
    address,
    bucket: stamp.readUInt32BE(32),
    position: stamp.readUInt32BE(36),
    timestamp: stamp.readBigUInt64BE(40),
  };
  const batchId = stamp.subarray(0, 32);
  return { form: 'bee', batchId, uploadId: NO_UPLOAD, slots: [slot], signature: stamp.subarray(48) };
}

function packSlots(slots: readonly StampSlot[]): Buffer {
  const packed = Buffer.allocUnsafe(slots.length * SLOT_BYTES);
  const view = new DataView(packed.buffer, packed.byteOffset, packed.length);
  let offset = 0;
  for (const { address, bucket, position, timestamp } of slots) {
    packed.set(address, offset);
    view.setUint32(offset + 32, bucket);
    view.setUint32(offset + 36, position);
    view.setBigUint64(offset + 40, timestamp);
    offset += SLOT_BYTES;
  }
  return packed;
}
