import { at } from '../collections.ts';
import { sha256 } from './bytes.ts';

// The Merkle tree of RFC 6962, section 2.1.

const LEAF_PREFIX = Buffer.of(0);
const NODE_PREFIX = Buffer.of(1);

export function leafHash(leaf: Buffer): Buffer {
  return sha256(LEAF_PREFIX, leaf);
}

export function merkleRoot(leafHashes: readonly Buffer[]): Buffer {
  if (leafHashes.length === 0) return sha256();
  if (leafHashes.length === 1) return at(leafHashes, 0);
  const split = 2 ** (31 - Math.clz32(leafHashes.length - 1));
  return sha256(NODE_PREFIX, merkleRoot(leafHashes.slice(0, split)), merkleRoot(leafHashes.slice(split)));
}
