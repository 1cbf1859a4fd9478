import { sha256 } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';

// The Merkle tree of RFC 6962, section 2.1.

const LEAF_PREFIX = Buffer.of(0);
const NODE_PREFIX = Buffer.of(1);

/** A complete subtree: `2 ** level` leaves, and the `index`-th such from the left. */
export type TreeNode = { level: number; index: number; hash: Buffer };
export type ReadNode = (level: number, index: number) => Promise<Buffer>;

export function leafHash(leaf: Buffer): Buffer {
  return sha256(LEAF_PREFIX, leaf);
}

function nodeHash(left: Buffer, right: Buffer): Buffer {
  return sha256(NODE_PREFIX, left, right);
}

/** Where the leaves from `start` up to `end` divide: after the largest power of two below their count. */
function splitOf(start: number, end: number): number {
  let width = 1;
  while (width * 2 < end - start) width *= 2;
  return start + width;
}

export function merkleRoot(leafHashes: readonly Buffer[], start = 0, end = leafHashes.length): Buffer {
  if (end === start) return sha256();
  if (end - start === 1) return at(leafHashes, start);
  const split = splitOf(start, end);
  return nodeHash(merkleRoot(leafHashes, start, split), merkleRoot(leafHashes, split, end));
}

/** Proves several leaves at once, by the roots of the subtrees that hold none of them, left to right. */
export function proveLeaves(leafHashes: readonly Buffer[], ascendingIndexes: readonly number[]): Buffer[] {
  let next = 0;
  const within = (start: number, end: number): Buffer[] => {
    if ((ascendingIndexes[next] ?? end) >= end) return [merkleRoot(leafHashes, start, end)];
    if (end - start > 1) return [...within(start, splitOf(start, end)), ...within(splitOf(start, end), end)];
    next++;
    return [];
  };
  return within(0, leafHashes.length);
}

/** The root that `proveLeaves` and its leaves lead to. Null if they do not fit a tree of this size. */
export function rootOfLeaves(
  size: number,
  leaves: readonly { index: number; hash: Buffer }[],
  proof: readonly Buffer[],
): Buffer | null {
  let [nextLeaf, nextHash] = [0, 0];
  const within = (start: number, end: number): Buffer | undefined => {
    const leaf = leaves[nextLeaf];
    if (!leaf || leaf.index < start || leaf.index >= end) return proof[nextHash++];
    if (end - start === 1) return leaves[nextLeaf++]?.hash;
    const [left, right] = [within(start, splitOf(start, end)), within(splitOf(start, end), end)];
    return left && right && nodeHash(left, right);
  };
  const root = within(0, size);
  return root && nextLeaf === leaves.length && nextHash === proof.length ? root : null;
}

/**
 * A frontier is the roots of a tree's largest complete subtrees, left to right, which is all that
 * appending needs. `nodes` are those that the new leaf completes.
 */
export function appendLeaf(
  frontier: readonly Buffer[],
  size: number,
  leaf: Buffer,
): { frontier: Buffer[]; nodes: TreeNode[] } {
  const rest = [...frontier];
  let node: TreeNode = { level: 0, index: size, hash: leaf };
  const nodes = [node];
  while (node.index % 2 === 1) {
    node = {
      level: node.level + 1,
      index: (node.index - 1) / 2,
      hash: nodeHash(rest.pop() as Buffer, node.hash),
    };
    nodes.push(node);
  }
  return { frontier: [...rest, node.hash], nodes };
}

/** Where the hashes of a frontier stand in a tree of this size. */
export function frontierPlaces(size: number): Omit<TreeNode, 'hash'>[] {
  const places: Omit<TreeNode, 'hash'>[] = [];
  for (let level = 0, count = size; count > 0; level++, count = Math.floor(count / 2)) {
    if (count % 2 === 1) places.unshift({ level, index: count - 1 });
  }
  return places;
}

/** Roots and proofs for any size that a stored tree has had. */
export class StoredTree {
  constructor(readonly read: ReadNode) {}

  async root(size: number): Promise<Buffer> {
    return size === 0 ? sha256() : this.subtree(0, size);
  }

  frontier(size: number): Promise<Buffer[]> {
    return Promise.all(frontierPlaces(size).map(({ level, index }) => this.read(level, index)));
  }

  inclusionProof(index: number, size: number): Promise<Buffer[]> {
    return Promise.all(siblingsOf(index, size).map(({ start, end }) => this.subtree(start, end)));
  }

  async consistencyProof(oldSize: number, size: number): Promise<Buffer[]> {
    const { last, siblings } = commonPartOf(oldSize, size);
    return Promise.all(
      [...(last.start > 0 ? [last] : []), ...siblings].map(({ start, end }) => this.subtree(start, end)),
    );
  }

  private async subtree(start: number, end: number): Promise<Buffer> {
    const level = Math.round(Math.log2(end - start));
    if (2 ** level === end - start) return this.read(level, start / 2 ** level);
    return nodeHash(
      await this.subtree(start, splitOf(start, end)),
      await this.subtree(splitOf(start, end), end),
    );
  }
}

type Span = { start: number; end: number };

/** Walks down towards a leaf until `isThere`. The subtrees passed by are listed from the bottom up. */
function descend(
  index: number,
  size: number,
  isThere: (span: Span) => boolean,
): { last: Span; siblings: Span[] } {
  const siblings: Span[] = [];
  let last = { start: 0, end: size };
  while (!isThere(last)) {
    const split = splitOf(last.start, last.end);
    const [left, right] = [
      { ...last, end: split },
      { ...last, start: split },
    ];
    siblings.unshift(index < split ? right : left);
    last = index < split ? left : right;
  }
  return { last, siblings };
}

function siblingsOf(index: number, size: number): Span[] {
  return descend(index, size, ({ start, end }) => end - start <= 1).siblings;
}

/** `last` is the largest subtree that ends where the old tree did. */
function commonPartOf(oldSize: number, size: number): { last: Span; siblings: Span[] } {
  return descend(oldSize - 1, size, ({ end }) => end === oldSize);
}

export function verifyInclusion(
  leaf: Buffer,
  index: number,
  tree: { size: number; root: Buffer },
  proof: readonly Buffer[],
): boolean {
  const siblings = siblingsOf(index, tree.size);
  if (index >= tree.size || siblings.length !== proof.length) return false;
  const join = (hash: Buffer, { start }: Span, step: number): Buffer =>
    start > index ? nodeHash(hash, at(proof, step)) : nodeHash(at(proof, step), hash);
  return siblings.reduce(join, leaf).equals(tree.root);
}

export function verifyConsistency(
  old: { size: number; root: Buffer },
  tree: { size: number; root: Buffer },
  proof: readonly Buffer[],
): boolean {
  if (old.size < 1 || old.size > tree.size) return false;
  const { last, siblings } = commonPartOf(old.size, tree.size);
  const [shared, ...path] = last.start > 0 ? proof : [old.root, ...proof];
  if (!shared || path.length !== siblings.length) return false;
  let [before, after] = [shared, shared];
  for (const [step, hash] of path.entries()) {
    if (at(siblings, step).start >= old.size) after = nodeHash(after, hash);
    else [before, after] = [nodeHash(hash, before), nodeHash(hash, after)];
  }
  return before.equals(old.root) && after.equals(tree.root);
}
