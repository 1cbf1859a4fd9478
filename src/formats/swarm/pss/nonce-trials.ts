import { at } from '../../../base/collections.ts';
import { ADDRESS_BYTES, SPAN_BYTES } from '../chunk.ts';
import type { Targets } from './targets.ts';

/** Writes the Keccak-256 of a message into a buffer of 32 bytes. */
export type KeccakInto = (message: Uint8Array, digest: Buffer) => void;

/** Try `count` values in the payload's first four bytes, from `first` on. They wrap at 2^32. */
export type Trials = { span: bigint; payload: Uint8Array; targets: Targets; first: number; count: number };

const PAIR_BYTES = 2 * ADDRESS_BYTES;

/**
 * The first value that gives the chunk an address with one of the targets, or null. The nonce is the first
 * leaf of the chunk's Merkle tree, so only the way from there to the root changes: 8 hashes in place of 128.
 */
export function runTrials(
  { span, payload, targets, first, count }: Trials,
  keccak: KeccakInto,
): number | null {
  const [top, address] = [Buffer.alloc(SPAN_BYTES + ADDRESS_BYTES), Buffer.alloc(ADDRESS_BYTES)];
  top.writeBigUInt64LE(span);
  const pairs = leftmostPairs(payload, keccak);
  const digests = [
    ...pairs.slice(1).map((pair) => pair.subarray(0, ADDRESS_BYTES)),
    top.subarray(SPAN_BYTES),
  ];
  const steps = [...pairs, top].map((message, level) => ({ message, digest: digests[level] ?? address }));
  const [lowest, wanted] = [at(pairs, 0), new Set(targets.prefixes)];
  for (let tried = 0; tried < count; tried++) {
    const value = (first + tried) >>> 0;
    lowest.writeUInt32LE(value);
    for (const { message, digest } of steps) keccak(message, digest);
    if (wanted.has(address.readUIntBE(0, targets.bytes))) return value;
  }
  return null;
}

/** A copy of the first two nodes on each level of the tree, from the leaves up. */
function leftmostPairs(payload: Uint8Array, keccak: KeccakInto): Buffer[] {
  const pairs: Buffer[] = [];
  for (let level = Buffer.from(payload); level.length >= PAIR_BYTES; ) {
    pairs.push(Buffer.from(level.subarray(0, PAIR_BYTES)));
    const above = Buffer.alloc(level.length / 2);
    for (let start = 0; start < above.length; start += ADDRESS_BYTES)
      keccak(level.subarray(2 * start, 2 * start + PAIR_BYTES), above.subarray(start, start + ADDRESS_BYTES));
    level = above;
  }
  return pairs;
}
