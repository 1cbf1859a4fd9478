import { EMPTY, mapKey, readUint64, viewOrSame, writeUint64, ZERO_HASH } from '../../base/bytes.ts';
import { type Codec, hash32, oneOf, uint, uint64, type Value } from '../../codec/codec.ts';
import { list, optional, struct } from '../../codec/composite.ts';
import type { StampRefId } from '../../events/localstore.ts';
import { area } from '../../events/localstore.ts';
import { BINS } from '../../formats/swarm/overlay.ts';
import { UPLOAD_ID_BYTES } from '../../formats/swarm/stamp.ts';
import type { StampRef, StatusOf, StoredChunk, UploadStatus } from '../../rules/localstore/chunks.ts';
import { isLasting } from '../../rules/localstore/chunks.ts';
import type { RowSource } from '../../storage/key-value.ts';
import { keyOf, readRow, registerSpaces } from '../../storage/keys.ts';
import { isVoided } from '../erasures.ts';

export const LOCAL_SPACES = registerSpaces({
  totals: 0x30,
  retrieval: 0x31,
  access: 0x32,
  gc: 0x33,
  push: 0x34,
  pull: 0x35,
  lost: 0x36,
  stampRefPage: 0x37,
  uploadStatus: 0x38,
  openUpload: 0x39,
  slotPage: 0x3a,
  intervals: 0x3b,
  peerAccount: 0x3c,
  slotOccupant: 0x3d,
  overwritten: 0x3e,
  erased: 0x41,
  erasedStamp: 0x42,
  progress: 0x43,
});

export const localKeys = {
  totals: keyOf(LOCAL_SPACES.totals),
  /** → the chunk's place and stamp references */
  retrieval: (address: Buffer): Buffer => keyOf(LOCAL_SPACES.retrieval, address),
  /** → when it was last used as cache */
  access: (address: Buffer): Buffer => keyOf(LOCAL_SPACES.access, address),
  /** Cache, least recently used first. */
  gc: (accessTick: number, address: Buffer): Buffer => keyOf(LOCAL_SPACES.gc, accessTick, address),
  /** → a stamp reference that its replicas may lack, oldest first */
  push: (pushId: number): Buffer => keyOf(LOCAL_SPACES.push, pushId),
  /** → a page of stamp references, by the chunks' proximity to this node and then in order of arrival */
  pull: (bin: number, page: number): Buffer => keyOf(LOCAL_SPACES.pull, Buffer.of(bin), page),
  lost: (address: Buffer): Buffer => keyOf(LOCAL_SPACES.lost, address),
  /** → the addresses that one event brought under a batch. A row per chunk would cost far more. */
  stampRefPage: (batchId: Buffer, uploadId: Buffer, page: number): Buffer =>
    keyOf(LOCAL_SPACES.stampRefPage, batchId, uploadId, page),
  uploadStatus: (batchId: Buffer, uploadId: Buffer): Buffer =>
    keyOf(LOCAL_SPACES.uploadStatus, batchId, uploadId),
  /** Uploads that are neither kept nor cleared. */
  openUpload: (batchId: Buffer, uploadId: Buffer): Buffer =>
    keyOf(LOCAL_SPACES.openUpload, batchId, uploadId),
  /** For mutable batches: → the newest stamp seen for this slot */
  slotOccupant: (batchId: Buffer, address: Buffer, position: number): Buffer =>
    keyOf(LOCAL_SPACES.slotOccupant, batchId, address.subarray(0, 2), position),
  /** For mutable batches: → the timestamp of the chunk's newest stamp that has been overwritten */
  overwritten: (batchId: Buffer, address: Buffer): Buffer =>
    keyOf(LOCAL_SPACES.overwritten, batchId, address),
  /** Chunks that are never cache again. */
  erased: (address: Buffer): Buffer => keyOf(LOCAL_SPACES.erased, address),
  /** → the timestamp up to which the chunk's stamps are void. Without an address: the batch has such chunks. */
  erasedStamp: (batchId: Buffer, address = EMPTY): Buffer =>
    keyOf(LOCAL_SPACES.erasedStamp, batchId, address),
  /** → how many of that log's erasures or releases this node has carried out */
  progress: (type: 'ErasuresFinished' | 'ReleasesFinished', log: string): Buffer =>
    keyOf(LOCAL_SPACES.progress, Buffer.from(`${type} ${log}`)),
  /** → a bitmap of the slots in use */
  slotPage: (page: number): Buffer => keyOf(LOCAL_SPACES.slotPage, page),
  intervals: (peer: Buffer, stream: string): Buffer =>
    keyOf(LOCAL_SPACES.intervals, peer, Buffer.from(stream)),
  peerAccount: (peer: Buffer): Buffer => keyOf(LOCAL_SPACES.peerAccount, peer),
};

/** Every counter, in one row that changes with the rows it counts. */
export const totalsRecord = struct({
  chunks: uint,
  gcSize: uint,
  /** Rows in the push index. */
  unsynced: uint,
  lost: uint,
  /** Numbers accesses, pushes and pages of stamp references. */
  tick: uint,
  /** The next position in each bin of the pull index. */
  binCursors: list(uint, BINS),
  /** Reserve chunks in each bin. */
  binSizes: list(uint, BINS),
  area: optional(area),
  areaVersion: uint,
  /** The last area version for which all displaced stamp references have been queued. */
  sweptVersion: uint,
  /** XOR of the SHA-256 of every other row. */
  rowsDigest: hash32,
});

export const intervalsRecord = struct({
  epoch: hash32,
  areaVersion: uint,
  intervals: list(struct({ from: uint, to: uint }), Number.MAX_SAFE_INTEGER),
});

export const peerAccountRecord = struct({ earned: uint, spent: uint, faults: uint });
export const slotOccupantRecord = struct({ address: hash32, timestamp: uint64 });
export const uploadStatusRecord: Codec<UploadStatus> = oneOf('open', 'kept', 'dropped');

export type Totals = Value<typeof totalsRecord>;
export type PeerAccount = Value<typeof peerAccountRecord>;

export const NO_TOTALS: Totals = {
  chunks: 0,
  gcSize: 0,
  unsynced: 0,
  lost: 0,
  tick: 0,
  binCursors: new Array(BINS).fill(0),
  binSizes: new Array(BINS).fill(0),
  area: null,
  areaVersion: 0,
  sweptVersion: 0,
  rowsDigest: ZERO_HASH,
};

// The rows below are written for every chunk, so they are packed by hand.
//   chunk:   slot + 1, or 0 [6] | span [8] | length [2] | stamp references
//   ref:     batch [32] | upload [16] | position [4] | timestamp [8] | pullId [6] | pushId [6] |
//            signature length [1] | signature
//   ref id:  address [32] | batch [32] | upload [16] | timestamp [8]
const CHUNK_BYTES = 16;
const STAMP_REF_BYTES = 73;
export const STAMP_REF_ID_BYTES = 88;

/** `id` is its position in the push index, or in its bin of the pull index. */
export type IndexedStampRef = StampRefId & { id: number };

export function encodeChunk({ slot, span, length, stampRefs }: StoredChunk): Buffer {
  let size = CHUNK_BYTES;
  for (const { signature } of stampRefs) size += STAMP_REF_BYTES + (signature?.length ?? 0);
  const value = Buffer.allocUnsafe(size);
  value.writeUIntBE(slot === null ? 0 : slot + 1, 0, 6);
  writeUint64(value, span, 6);
  let offset = value.writeUInt16BE(length, 14);
  for (const stampRef of stampRefs) {
    value.set(stampRef.batchId, offset);
    value.set(stampRef.uploadId, offset + 32);
    value.writeUInt32BE(stampRef.position, offset + 48);
    writeUint64(value, stampRef.timestamp, offset + 52);
    value.writeUIntBE(stampRef.pullId, offset + 60, 6);
    value.writeUIntBE(stampRef.pushId, offset + 66, 6);
    offset = value.writeUInt8(stampRef.signature?.length ?? 0, offset + 72);
    offset += stampRef.signature?.copy(value, offset) ?? 0;
  }
  return value;
}

/** All that a read needs. `row` is for `decodeChunk`, if the stamp references are wanted too. */
export type ChunkLocation = Pick<StoredChunk, 'slot' | 'span' | 'length'> & { cached: boolean; row: Buffer };

export const isCacheRow = (value: Buffer): boolean => value.length === CHUNK_BYTES;

export function slotIn(value: Buffer): number | null {
  const slot = value.readUIntBE(0, 6) - 1;
  return slot < 0 ? null : slot;
}

export function decodeLocation(value: Buffer): ChunkLocation {
  return {
    slot: slotIn(value),
    span: readUint64(value, 6),
    length: value.readUInt16BE(14),
    cached: isCacheRow(value),
    row: value,
  };
}

export function decodeChunk(value: Buffer, accessTick: number): StoredChunk {
  const stampRefs: StampRef[] = [];
  for (let offset = CHUNK_BYTES; offset < value.length; ) {
    const end = offset + STAMP_REF_BYTES + value.readUInt8(offset + 72);
    stampRefs.push({
      batchId: value.subarray(offset, offset + 32),
      uploadId: value.subarray(offset + 32, offset + 48),
      position: value.readUInt32BE(offset + 48),
      timestamp: readUint64(value, offset + 52),
      pullId: value.readUIntBE(offset + 60, 6),
      pushId: value.readUIntBE(offset + 66, 6),
      signature: end > offset + STAMP_REF_BYTES ? value.subarray(offset + STAMP_REF_BYTES, end) : null,
    });
    offset = end;
  }
  const { slot, span, length } = decodeLocation(value);
  return { slot, span, length, stampRefs, accessTick };
}

export function writeStampRefId(
  into: Buffer,
  offset: number,
  address: Buffer,
  { batchId, uploadId, timestamp }: StampRef,
): Buffer {
  into.set(address, offset);
  into.set(batchId, offset + 32);
  into.set(uploadId, offset + 64);
  writeUint64(into, timestamp, offset + 80);
  return into;
}

/** Consecutive stamp references usually come from one upload, so they share the buffers of its ids. */
export function readStampRefId(
  value: Buffer,
  offset: number,
  id: number,
  before?: StampRefId,
): IndexedStampRef {
  return {
    address: value.subarray(offset, offset + 32),
    batchId: viewOrSame(value, offset + 32, 32, before?.batchId),
    uploadId: viewOrSame(value, offset + 64, UPLOAD_ID_BYTES, before?.uploadId),
    timestamp: readUint64(value, offset + 80),
    id,
  };
}

export function readUploadStatus(
  source: RowSource,
  batchId: Buffer,
  uploadId: Buffer,
): Promise<UploadStatus | null> {
  return readRow(source, localKeys.uploadStatus(batchId, uploadId), uploadStatusRecord);
}

/** The statuses of all uploads through which this batch holds these chunks. */
export async function readUploadStatuses(
  source: RowSource,
  batchId: Buffer,
  chunks: readonly (StoredChunk | null)[],
): Promise<StatusOf> {
  // There, no upload covers another, and one chunk may have thousands.
  if (isLasting(batchId)) return () => null;
  const statuses = new Map<string, UploadStatus | null>();
  for (const { batchId: held, uploadId } of chunks
    .filter((chunk) => chunk !== null)
    .flatMap(({ stampRefs }) => stampRefs)) {
    if (!held.equals(batchId) || statuses.has(mapKey(uploadId))) continue;
    statuses.set(mapKey(uploadId), await readUploadStatus(source, batchId, uploadId));
  }
  return (uploadId) => statuses.get(mapKey(uploadId)) ?? null;
}

/** For each stamp, whether an erasure has voided it. Null if the batch has had none. */
export async function voidedAmong(
  source: RowSource,
  batchId: Buffer,
  stamps: readonly { address: Buffer; timestamp: bigint }[],
): Promise<boolean[] | null> {
  if (!(await source.get(localKeys.erasedStamp(batchId)))) return null;
  const values = await source.getMany(stamps.map(({ address }) => localKeys.erasedStamp(batchId, address)));
  return stamps.map(({ timestamp }, index) => isVoided(values[index], timestamp));
}
