import { at, memoized } from '../../../base/collections.ts';
import { BRANCHES, CHUNK_BYTES_MAX, type ChunkBody, type Hasher, parseChunkBody } from '../chunk.ts';
import { eliminate, interpolationWeights } from './field.ts';
import { portableCombine } from './portable-combine.ts';

// Bee's code is a Vandermonde matrix over the points 0, 1, 2 and so on, times the inverse of its top square.
// That makes shard i the value at point i of the one polynomial that passes through the data shards, so
// the weights of the parities come from interpolation.
// A shard is a whole chunk, span included, padded with zeros.

/** The levels know under a thousand sizes of group, so this needs no limit. */
const encodingWeights = new Map<number, Buffer>();

const points = (first: number, count: number): number[] =>
  Array.from({ length: count }, (_, index) => first + index);

function parityWeights(dataCount: number, parityCount: number): Buffer {
  return memoized(encodingWeights, dataCount * BRANCHES + parityCount, () =>
    interpolationWeights(points(0, dataCount), points(dataCount, parityCount)),
  );
}

/** The data must not change until the promise settles. */
export function encodeParities(
  hasher: Hasher,
  data: readonly ChunkBody[],
  count: number,
): Promise<ChunkBody[]> {
  return combined(hasher, parityWeights(data.length, count), data);
}

/**
 * Takes the data shards and then the parities, with null for each that is missing. Returns the missing ones
 * in order, padded and unchecked, or null if the others do not determine them. Shards of one name are equal
 * and count as one loss, which matters where a file repeats a chunk, as in a run of zeros.
 */
export async function reconstruct(
  hasher: Hasher,
  shards: readonly (ChunkBody | null)[],
  dataCount: number,
  nameOf: (index: number) => unknown = (index) => index,
): Promise<ChunkBody[] | null> {
  const all = points(0, shards.length);
  const [known, gaps] = [all.filter((point) => shards[point]), all.filter((point) => !shards[point])];
  if (gaps.length === 0) return [];
  const unknowns = [...new Set(gaps.map(nameOf))];
  const columns = all.map((point) =>
    shards[point] ? unknowns.length + known.indexOf(point) : unknowns.indexOf(nameOf(point)),
  );

  // Each parity gives one equation: added to its weighted data, it makes zero.
  const weights = parityWeights(dataCount, shards.length - dataCount);
  const equations = points(0, shards.length - dataCount).map((parity) => {
    const terms = new Uint8Array(unknowns.length + known.length);
    for (const [point, column] of columns.entries()) {
      const weight =
        point < dataCount ? at(weights, parity * dataCount + point) : Number(point === dataCount + parity);
      terms[column] = at(terms, column) ^ weight;
    }
    return terms;
  });
  if (known.length === 0 || !eliminate(equations, unknowns.length)) return null;

  const solutions = equations.slice(0, unknowns.length).map((terms) => terms.subarray(unknowns.length));
  const solved = await combined(
    hasher,
    Buffer.concat(solutions),
    shards.filter((shard) => shard !== null),
  );
  return gaps.map((point) => at(solved, at(columns, point)));
}

async function combined(hasher: Hasher, weights: Buffer, bodies: readonly ChunkBody[]): Promise<ChunkBody[]> {
  const sums = await (hasher.combine ?? portableCombine)(weights, bodies);
  return points(0, weights.length / bodies.length).map((row) =>
    parseChunkBody(sums.subarray(row * CHUNK_BYTES_MAX, (row + 1) * CHUNK_BYTES_MAX)),
  );
}
