import { EMPTY, keccak256, toBigInt } from '../../../base/bytes.ts';
import { at } from '../../../base/collections.ts';
import { BRANCHES, type Chunk, type ChunkBody, PAYLOAD_BYTES_MAX, SPAN_BYTES } from '../chunk.ts';

// Bee's reserve sample. A chunk's transformed address is its hash with an anchor put before every Keccak input,
// so it takes the chunk's bytes to work it out, and nobody can do so before the anchor is known.

export const SAMPLE_SIZE = 16;
export const SEGMENT_BYTES = 32;
export const PAIR_BYTES = 2 * SEGMENT_BYTES;
export const SAMPLE_SPAN = BigInt(SAMPLE_SIZE * PAIR_BYTES);

export type SampleItem = Chunk & { transformed: Buffer };

/** The levels of a payload's binary Merkle tree, from its 128 segments up to its root. */
export function treeOf(payload: Buffer, anchor: Buffer = EMPTY): Buffer[][] {
  const padded = Buffer.concat([payload], PAYLOAD_BYTES_MAX);
  let level = Array.from({ length: BRANCHES }, (_, index) =>
    padded.subarray(index * SEGMENT_BYTES, (index + 1) * SEGMENT_BYTES),
  );
  const levels: Buffer[][] = [level];
  while (level.length > 1) {
    const below = level;
    level = Array.from({ length: below.length / 2 }, (_, index) =>
      keccak256(anchor, at(below, 2 * index), at(below, 2 * index + 1)),
    ) as typeof level;
    levels.push(level);
  }
  return levels;
}

export function addressOfRoot(span: bigint, root: Buffer, anchor: Buffer = EMPTY): Buffer {
  const spanBytes = Buffer.alloc(SPAN_BYTES);
  spanBytes.writeBigUInt64LE(span);
  return keccak256(anchor, spanBytes, root);
}

export function transformedAddressOf({ span, payload }: ChunkBody, anchor: Buffer): Buffer {
  const levels = treeOf(payload, anchor);
  return addressOfRoot(span, at(at(levels, levels.length - 1), 0), anchor);
}

/** The sample with one more chunk considered. It keeps the 16 smallest transformed addresses, in order. */
export function sampledWith(sample: readonly SampleItem[], chunk: Chunk, anchor: Buffer): SampleItem[] {
  const { address, span, payload } = chunk;
  return [...sample, { address, span, payload, transformed: transformedAddressOf(chunk, anchor) }]
    .sort((one, other) => Buffer.compare(one.transformed, other.transformed))
    .slice(0, SAMPLE_SIZE);
}

export function samplePayloadOf(sample: readonly SampleItem[]): Buffer {
  return Buffer.concat(sample.flatMap(({ address, transformed }) => [address, transformed]));
}

export function sampleHashOf(sample: readonly SampleItem[]): Buffer {
  return transformedAddressOf({ span: SAMPLE_SPAN, payload: samplePayloadOf(sample) }, EMPTY);
}

export function commitmentOf(overlay: Buffer, depth: number, sampleHash: Buffer, nonce: Buffer): Buffer {
  return keccak256(overlay, Buffer.of(depth), sampleHash, nonce);
}

/** What the second anchor asks to see: three positions in the sample, and one segment of each of those chunks. */
export function challengeOf(secondAnchor: Buffer): { positions: number[]; segment: number } {
  const below = (bound: number): number => Number(toBigInt(secondAnchor) % BigInt(bound));
  const [first, second] = [below(SAMPLE_SIZE - 1), below(SAMPLE_SIZE - 2)];
  return {
    positions: [first, second < first ? second : second + 1, SAMPLE_SIZE - 1],
    segment: below(BRANCHES),
  };
}
