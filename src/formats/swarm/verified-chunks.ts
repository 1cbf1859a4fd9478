import { isSame } from '../../base/bytes-map.ts';
import { at } from '../../base/collections.ts';
import type { Chunk, ChunkBody, Hasher } from './chunk.ts';

/** Each body as a chunk, or null where it is missing or does not hash to the address in the same place. */
export async function chunksMatching(
  hasher: Hasher,
  addresses: readonly Buffer[],
  bodies: readonly (ChunkBody | null)[],
): Promise<(Chunk | null)[]> {
  const hashed = await hasher.hash(bodies.filter((body) => body !== null));
  let next = 0;
  return bodies.map((body, index) => {
    const chunk = body && at(hashed, next++);
    return chunk && isSame(chunk.address, at(addresses, index)) ? chunk : null;
  });
}
