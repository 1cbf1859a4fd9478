/** The first byte of every key in the store. Each index documents the rest of its keys. */
export const SPACES = {
  meta: 0x00,
  cursor: 0x01,
  treeNode: 0x02,

  ledger: 0x10,
  trieNode: 0x11,
  memberChange: 0x12,
  batch: 0x13,
  batchDue: 0x14,
  block: 0x15,
  blockByHash: 0x16,
  transaction: 0x17,
  transactionByHash: 0x18,
  pruning: 0x19,
  stateSync: 0x1a,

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
  totals: 0x30,
  retrieval: 0x31,
  access: 0x32,
  gc: 0x33,
  push: 0x34,
  pull: 0x35,
  lost: 0x36,
  holdPage: 0x37,
  uploadFate: 0x38,
  openUpload: 0x39,
  slotPage: 0x3a,
  intervals: 0x3b,
  peerAccount: 0x3c,
  slotHolder: 0x3d,
  overwritten: 0x3e,
  /** What this node has found in the logs of members that have gone. A search makes it again. */
  strandedSearch: 0x40,
  partitionHead: 0x50,
  messageRun: 0x51,
  chainHead: 0x52,
  chainRun: 0x53,
  /** Only in scratch stores. */
  auditedAnchor: 0xf0,
  auditedUpload: 0xf1,
  exportedChunk: 0xf2,
} as const;

export const NUMBER_BYTES = 6;
const NUMBER_MAX = 256 ** NUMBER_BYTES - 1;

/** Numbers take six big-endian bytes, so that keys sort by them. */
export function keyOf(space: number, ...parts: (Buffer | number)[]): Buffer {
  let length = 1;
  for (const part of parts) length += typeof part === 'number' ? NUMBER_BYTES : part.length;
  const key = Buffer.allocUnsafe(length);
  let offset = key.writeUInt8(space);
  for (const part of parts) {
    if (typeof part === 'number') {
      // A request may name any number, and one past all that can exist finds nothing.
      offset = key.writeUIntBE(Math.min(part, NUMBER_MAX), offset, NUMBER_BYTES);
    } else {
      key.set(part, offset);
      offset += part.length;
    }
  }
  return key;
}

export function numberBytes(value: number): Buffer {
  return keyOf(0, value).subarray(1);
}

/** The number with which a key or value ends. */
export function trailingNumber(bytes: Buffer): number {
  return bytes.readUIntBE(bytes.length - NUMBER_BYTES, NUMBER_BYTES);
}
