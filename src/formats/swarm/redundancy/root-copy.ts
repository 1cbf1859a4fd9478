import { at } from '../../../base/collections.ts';
import type { Chunk, ChunkBody, Hasher } from '../chunk.ts';
import type { RedundancyLevel } from './levels.ts';

// Bee's replicas wrap the root, and a node keeps the bytes of one address once. So the second copy of a root is
// an ordinary chunk with the same payload and one bit of the span flipped, which gives it another address.

const COPY_BIT = 1n << 62n;

/** The addresses of a root and its copy. `level` says how many of Bee's replicas they stand for. */
export type RootCopy = { root: Buffer; copy: Buffer; level: RedundancyLevel };

/** The copy of a root, or the root of a copy. */
export async function counterpartOf({ span, payload }: ChunkBody, hasher: Hasher): Promise<Chunk> {
  return at(await hasher.hash([{ span: span ^ COPY_BIT, payload }]), 0);
}
