import { at, memoized } from '../../../base/collections.ts';
import { BRANCHES, CHUNK_BYTES_MAX, type ChunkBody, type Hasher, parseChunkBody } from '../chunk.ts';
import { interpolationWeights } from './field.ts';
import { portableCombine } from './portable-combine.ts';

// Bee's code is a Vandermonde matrix over the points 0, 1, 2 and so on, times the inverse of its top square.
// That makes shard i the value at point i of the one polynomial that passes through the data shards. So
// both encoding and rebuilding are interpolation, and no matrix has to be inverted.
// A shard is a whole chunk, span included, padded with zeros.

/** The levels know under a thousand sizes of group, so this needs no limit. */
const encodingWeights = new Map<number, Buffer>();

const points = (first: number, count: number): number[] =>
  Array.from({ length: count }, (_, index) => first + index);

/** The data must not change until the promise settles. */
export function encodeParities(
  hasher: Hasher,
  data: readonly ChunkBody[],
  count: number,
): Promise<ChunkBody[]> {
  const weights = memoized(encodingWeights, data.length * BRANCHES + count, () =>
    interpolationWeights(points(0, data.length), points(data.length, count)),
  );
  return combined(hasher, weights, data);
}

/**
 * Takes the data shards and then the parities, with null for each that is missing. Returns the missing ones
 * in order, padded and unchecked, or null if fewer than `dataCount` are left.
 */
export async function reconstruct(
  hasher: Hasher,
  shards: readonly (ChunkBody | null)[],
  dataCount: number,
): Promise<ChunkBody[] | null> {
  const all = points(0, shards.length);
  const known = all.filter((point) => shards[point]).slice(0, dataCount);
  const wanted = all.filter((point) => !shards[point]);
  if (known.length < dataCount) return null;
  const bodies = known.map((point) => at(shards, point) as ChunkBody);
  return combined(hasher, interpolationWeights(known, wanted), bodies);
}

async function combined(hasher: Hasher, weights: Buffer, bodies: readonly ChunkBody[]): Promise<ChunkBody[]> {
  if (weights.length === 0) return [];
  const sums = await (hasher.combine ?? portableCombine)(weights, bodies);
  return points(0, weights.length / bodies.length).map((row) =>
    parseChunkBody(sums.subarray(row * CHUNK_BYTES_MAX, (row + 1) * CHUNK_BYTES_MAX)),
  );
}
