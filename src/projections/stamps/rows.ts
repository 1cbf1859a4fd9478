import { writeUint64 } from '../../base/bytes.ts';
import { bool, type Codec, encode, hash32, oneOf, uint, uint64, type Value } from '../../codec/codec.ts';
import { list, optional, struct } from '../../codec/composite.ts';
import { bytesColumn, packed } from '../../codec/table.ts';
import { ownerChunk, unsyncedRange, uploadId } from '../../events/stamps.ts';
import { bucketOf, type StampSlot } from '../../formats/swarm/stamp.ts';
import { MEMBERS_MAX } from '../../rules/ledger/members.ts';
import type { BatchUsage, Occupant } from '../../rules/stamps/issuance.ts';
import type { RowSource } from '../../storage/key-value.ts';
import { keyOf, readRow, registerSpaces } from '../../storage/keys.ts';
import type { RowDraft } from '../../storage/row-draft.ts';

export const STAMP_SPACES = registerSpaces({
  batchUsage: 0x20,
  bucketPage: 0x21,
  issuedSlot: 0x22,
  occupant: 0x23,
  upload: 0x24,
  completedUpload: 0x25,
  nextOverwrite: 0x26,
  pin: 0x27,
  pinPage: 0x28,
  unpin: 0x29,
  ownerChunk: 0x2a,
  tag: 0x2b,
  count: 0x2c,
  erasedFile: 0x2d,
  erasedSlot: 0x2e,
  lastCompletion: 0x2f,
  begunErasure: 0x1d,
  rootCopy: 0x1e,
  copiedRoot: 0x1f,
});

/** Bucket counts are stored in pages, so that one chunk rewrites 1 KiB and not all 256. */
export const BUCKETS_PER_PAGE = 256;

export const usageRecord: Codec<BatchUsage> = struct({
  slots: uint,
  fullestBucket: uint,
  selfStamped: bool,
  lastTimestamp: uint64,
});
export const uploadRecord = struct({ status: oneOf('open', 'completed', 'abandoned'), node: hash32 });
/** `index` is the entry that first completed this file under this batch. */
export const completionRecord = struct({ size: uint, index: uint, time: uint });

/** The entry that erased a file. */
export const erasedFileRecord = struct({ index: uint, time: uint });
export const fileRecord = struct({ batchId: hash32, size: uint, erased: optional(erasedFileRecord) });
export type FileRecord = Value<typeof fileRecord>;
export const occupantRecord: Codec<Occupant> = struct({ address: hash32, uploadId, timestamp: uint64 });

export const ownerChunkRecord = struct(ownerChunk);

export const TAG_RANGES_MAX = 64;
export const TAG_IDS_KEPT = 32;
export const tagRecord = struct({
  uid: uint,
  startedAt: uint,
  reference: optional(hash32),
  split: uint,
  seen: uint,
  unsynced: list(unsyncedRange, MEMBERS_MAX + TAG_RANGES_MAX),
  recentIds: packed(bytesColumn(8), TAG_IDS_KEPT),
});

export type Tag = Value<typeof tagRecord>;
export type SlotIndex = { bucket: number; position: number };
export type UploadRecord = Value<typeof uploadRecord>;

export const stampKeys = {
  usage: (batchId: Buffer): Buffer => keyOf(STAMP_SPACES.batchUsage, batchId),
  bucketPage: (batchId: Buffer, page: number): Buffer => keyOf(STAMP_SPACES.bucketPage, batchId, page),
  /** → position and timestamp */
  issued: (batchId: Buffer, address: Buffer): Buffer => keyOf(STAMP_SPACES.issuedSlot, batchId, address),
  /** → who has the slot. Kept for mutable and self-stamped batches only. */
  occupant: (batchId: Buffer, { bucket, position }: SlotIndex): Buffer =>
    keyOf(STAMP_SPACES.occupant, batchId, bucket, position),
  /** → the position in a full bucket that is overwritten next */
  nextOverwrite: (batchId: Buffer, bucket: number): Buffer =>
    keyOf(STAMP_SPACES.nextOverwrite, batchId, bucket),
  upload: (batchId: Buffer, uploadId: Buffer): Buffer => keyOf(STAMP_SPACES.upload, batchId, uploadId),
  /** → the pin's upload id */
  pin: (reference: Buffer): Buffer => keyOf(STAMP_SPACES.pin, reference),
  /** → the addresses of one `ChunksPinned` */
  pinPage: (uploadId: Buffer, page: number): Buffer => keyOf(STAMP_SPACES.pinPage, uploadId, page),
  /** → the upload id of the n-th pin that was removed, which is how nodes hear of it */
  unpin: (number: number): Buffer => keyOf(STAMP_SPACES.unpin, number),
  ownerChunk: (address: Buffer): Buffer => keyOf(STAMP_SPACES.ownerChunk, address),
  rootCopy: (root: Buffer): Buffer => keyOf(STAMP_SPACES.rootCopy, root),
  /** → the root of which this is the copy or a replica */
  copiedRoot: (address: Buffer): Buffer => keyOf(STAMP_SPACES.copiedRoot, address),
  tag: (uid: number): Buffer => keyOf(STAMP_SPACES.tag, uid),
  /** → how many tags, unpins, pages of one pin, or erasures in one batch there have been */
  count: (of: 'tags' | 'unpins' | Buffer): Buffer => keyOf(STAMP_SPACES.count, Buffer.from(of)),
  completion: (batchId: Buffer, reference: Buffer): Buffer =>
    keyOf(STAMP_SPACES.completedUpload, reference, batchId),
  /** → the entry that last completed a file in the batch, under version 2 of the rules */
  lastCompletion: (batchId: Buffer): Buffer => keyOf(STAMP_SPACES.lastCompletion, batchId),
  /** How many branches were missing when the erasure began. It goes when the file is erased. */
  begunErasure: (batchId: Buffer, reference: Buffer): Buffer =>
    keyOf(STAMP_SPACES.begunErasure, reference, batchId),
  /** It goes when the file is stored again. An erased pin stands under the pins' batch. */
  erasedFile: (batchId: Buffer, reference: Buffer): Buffer =>
    keyOf(STAMP_SPACES.erasedFile, reference, batchId),
  /** → the timestamp up to which the chunk's stamps are void */
  erasedSlot: (batchId: Buffer, address: Buffer): Buffer => keyOf(STAMP_SPACES.erasedSlot, batchId, address),
};

export function issuedValue(position: number, timestamp: bigint): Buffer {
  const value = Buffer.allocUnsafe(12);
  value.writeUInt32BE(position);
  writeUint64(value, timestamp, 4);
  return value;
}

/** The slot that the issuer gave each address in this batch, if any. */
export async function readIssued(
  rows: RowSource,
  batchId: Buffer,
  addresses: readonly Buffer[],
): Promise<(StampSlot | null)[]> {
  const values = await rows.getMany(addresses.map((address) => stampKeys.issued(batchId, address)));
  return addresses.map((address, index) => {
    const value = values[index];
    if (!value) return null;
    return {
      address,
      bucket: bucketOf(address),
      position: value.readUInt32BE(0),
      timestamp: value.readBigUInt64BE(4),
    };
  });
}

export async function readCount(rows: RowSource, of: Parameters<typeof stampKeys.count>[0]): Promise<number> {
  return (await readRow(rows, stampKeys.count(of), uint)) ?? 0;
}

/** Returns the count before. */
export async function countUp(rows: RowDraft, of: Parameters<typeof stampKeys.count>[0]): Promise<number> {
  const count = await readCount(rows, of);
  rows.set(stampKeys.count(of), encode(uint, count + 1));
  return count;
}
