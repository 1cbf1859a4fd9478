import { keccak256, randomBytes, sha256 } from '../../base/bytes.ts';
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

/** The vaults of one shard hold their chunks likewise, under this id with the shard as its last byte. */
const VAULT_BATCH = keccak256(Buffer.from('skep.vaults')).subarray(0, 31);
/** An upload to a vault has an id that fits a slot's position and timestamp. */
const VAULT_UPLOAD_ID_BYTES = 12;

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

export function vaultBatchOf(shard: number): Buffer {
  return Buffer.concat([VAULT_BATCH, Buffer.of(shard)]);
}

export function isVaultBatch(batchId: Buffer): boolean {
  return VAULT_BATCH.compare(batchId, 0, VAULT_BATCH.length) === 0;
}

export function shardOfVaultBatch(batchId: Buffer): number {
  return at(batchId, VAULT_BATCH.length);
}

export function newVaultUploadId(): Buffer {
  return Buffer.concat([randomBytes(VAULT_UPLOAD_ID_BYTES)], UPLOAD_ID_BYTES);
}

export function isVaultUploadId(uploadId: Buffer): boolean {
  return !uploadId.equals(NO_UPLOAD) && uploadId.readUInt32BE(VAULT_UPLOAD_ID_BYTES) === 0;
}

/** In a vault's run without an upload id each slot names its own upload, so that many share one signature. */
export function slotsNaming(uploadId: Buffer, addresses: readonly Buffer[]): StampSlot[] {
  const [position, timestamp] = [uploadId.readUInt32BE(0), uploadId.readBigUInt64BE(4)];
  return addresses.map((address) => ({ address, bucket: bucketOf(address), position, timestamp }));
}

/** For chunks that are held without a place in any batch. */
export function unplacedSlots(addresses: readonly Buffer[]): StampSlot[] {
  return slotsNaming(NO_UPLOAD, addresses);
}

/** The run itself, or for slots that name their uploads, a part for each in the same order, with the signature of the whole. */
export function runsOf(postage: Postage): Postage[] {
  const { batchId, uploadId, slots } = postage;
  if (!uploadId.equals(NO_UPLOAD) || !isVaultBatch(batchId)) return [postage];
  const runs: Postage[] = [];
  for (const [index, slot] of slots.entries()) {
    const before = slots[index - 1];
    if (before?.position !== slot.position || before.timestamp !== slot.timestamp) {
      const named = Buffer.alloc(UPLOAD_ID_BYTES);
      named.writeBigUInt64BE(slot.timestamp, named.writeUInt32BE(slot.position));
      runs.push({ ...postage, uploadId: named, slots: [] });
    }
    runs.at(-1)?.slots.push({ ...slot, position: 0, timestamp: 0n });
  }
  return runs;
}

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
