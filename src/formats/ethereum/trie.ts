import {
  BranchMPTNode,
  createMerkleProof,
  decodeMPTNode,
  decodeRawMPTNode,
  ExtensionMPTNode,
  MerklePatriciaTrie,
  type MPTNode,
  verifyMerkleRangeProof,
} from '@ethereumjs/mpt';
import { RLP } from '@ethereumjs/rlp';
import { type DB, KECCAK256_RLP, ValueEncoding } from '@ethereumjs/util';
import { asBuffer, hex, keccak256, toBigInt, word } from '../../base/bytes.ts';
import { messageOf, Refusal } from '../../base/refusal.ts';

// What Skep needs of Merkle Patricia tries beyond the library's gets and puts.

export const EMPTY_ROOT: Buffer = asBuffer(KECCAK256_RLP);
export const RANGE_LEAVES_MAX = 1000;

/** Trie nodes by the hex of their hash. `get` throws for one that is missing. */
export interface NodeSource {
  get(hash: string): Promise<Buffer>;
  put?(hash: string, node: Buffer): void;
}

export type Leaf = { key: Buffer; value: Buffer };

/** All leaves from `from` to the last one given, with the paths to both ends. */
export type RangeProof = { leaves: Leaf[]; proof: Buffer[] };

/** A hash, or a node so short that it stands in its parent. */
export type NodeReference = Uint8Array | Uint8Array[];

/** The library takes a missing node for an absent key. Through this it fails instead, and never deletes. */
export function openTrie(
  nodes: NodeSource,
  root: Buffer,
  { hashesKeys }: { hashesKeys: boolean },
): MerklePatriciaTrie {
  const emptyRoot = hex(EMPTY_ROOT);
  const db: DB<string, Uint8Array> = {
    get: async (hash) => (hash === emptyRoot ? undefined : nodes.get(hash)),
    put: async (hash, node) => nodes.put?.(hash, asBuffer(node)),
    del: async () => {},
    async batch(operations) {
      for (const operation of operations)
        if (operation.type === 'put') nodes.put?.(operation.key, asBuffer(operation.value));
    },
    shallowCopy: () => db,
    open: async () => {},
  };
  return new MerklePatriciaTrie({
    db,
    root,
    valueEncoding: ValueEncoding.Bytes,
    useKeyHashing: hashesKeys,
    useKeyHashingFunction: keccak256,
  });
}

export async function nodeAt(nodes: NodeSource, reference: NodeReference): Promise<MPTNode> {
  return Array.isArray(reference)
    ? decodeRawMPTNode(reference)
    : decodeMPTNode(await nodes.get(hex(asBuffer(reference))));
}

/** A node's children, each with the nibbles in hex that lead to it. */
export function childrenOf(node: MPTNode): [path: string, child: NodeReference][] {
  if (node instanceof BranchMPTNode)
    return node.getChildren().map(([nibble, child]) => [nibble.toString(16), child as NodeReference]);
  return node instanceof ExtensionMPTNode ? [[pathOf(node), node.value()]] : [];
}

function pathOf(node: { key(): number[] }): string {
  return node
    .key()
    .map((nibble) => nibble.toString(16))
    .join('');
}

/** In order of their keys, which all have 32 bytes. */
export async function* leavesFrom(nodes: NodeSource, root: Buffer, from: Buffer): AsyncGenerator<Leaf> {
  const start = hex(from);
  async function* below(reference: NodeReference, path: string): AsyncGenerator<Leaf> {
    if (path < start.slice(0, path.length)) return;
    const node = await nodeAt(nodes, reference);
    for (const [step, child] of childrenOf(node)) yield* below(child, path + step);
    if (node instanceof BranchMPTNode || node instanceof ExtensionMPTNode) return;
    const key = path + pathOf(node);
    if (key >= start) yield { key: Buffer.from(key, 'hex'), value: asBuffer(node.value()) };
  }
  if (!root.equals(EMPTY_ROOT)) yield* below(root, '');
}

/** The nodes on the way to a key, which prove its value or its absence. */
export async function provePath(nodes: NodeSource, root: Buffer, key: Buffer): Promise<Buffer[]> {
  const path = await createMerkleProof(openTrie(nodes, root, { hashesKeys: false }), key);
  // As in EIP-1186, a node that stands in its parent is not repeated.
  return path.filter((node, depth) => depth === 0 || node.length >= 32).map(asBuffer);
}

export async function proveRange(
  nodes: NodeSource,
  root: Buffer,
  from: Buffer,
  limit: number,
): Promise<RangeProof> {
  const leaves: Leaf[] = [];
  for await (const leaf of leavesFrom(nodes, root, from)) if (leaves.push(leaf) >= limit) break;
  const edges = [
    ...(await provePath(nodes, root, from)),
    ...(await provePath(nodes, root, leaves.at(-1)?.key ?? LAST_KEY)),
  ];
  return { leaves, proof: [...new Map(edges.map((node) => [hex(node), node])).values()] };
}

const LAST_KEY = Buffer.alloc(32, 0xff);

/** Throws unless no leaf is missing, altered or added. Returns where the next range starts, or null. */
export async function verifyRange(
  trustedRoot: Buffer,
  from: Buffer,
  { leaves, proof }: RangeProof,
): Promise<Buffer | null> {
  try {
    const [first, last] = [leaves[0], leaves.at(-1)];
    const nodes = nodesOfProof(proof);
    if (!first || !last) {
      for await (const _ of leavesFrom(nodes, trustedRoot, from)) throw new Error('a leaf is left out');
      return null;
    }
    if (Buffer.compare(first.key, from) < 0) throw new Error('a leaf lies before the range');
    const hasMore =
      leaves.length === 1
        ? await verifyOnlyLeaf(nodes, trustedRoot, from, first)
        : await verifyMerkleRangeProof(
            trustedRoot,
            from,
            last.key,
            leaves.map(({ key }) => key),
            leaves.map(({ value }) => value),
            proof,
            keccak256,
          );
    return hasMore ? word(toBigInt(last.key) + 1n) : null;
  } catch (cause) {
    throw new Refusal('bad_proof', `The range proof does not hold: ${messageOf(cause)}`, { cause });
  }
}

/** The library takes a lone leaf only if the range starts exactly at its key. */
async function verifyOnlyLeaf(nodes: NodeSource, root: Buffer, from: Buffer, leaf: Leaf): Promise<boolean> {
  const leaves = leavesFrom(nodes, root, from);
  const { value: found } = await leaves.next();
  if (!found?.key.equals(leaf.key) || !found.value.equals(leaf.value))
    throw new Error('the leaf is not the next one');
  // Going on either ends, or runs into a part of the trie that the proof leaves out.
  return leaves.next().then(
    ({ done }) => !done,
    () => true,
  );
}

export function nodesOfProof(proof: readonly Buffer[]): NodeSource {
  const byHash = new Map(proof.map((node) => [hex(keccak256(node)), node]));
  return {
    async get(hash) {
      const node = byHash.get(hash);
      if (node) return node;
      throw new Refusal(
        'bad_proof',
        `The proof lacks trie node ${hash}: it is altered, for another root, or for other keys.`,
      );
    },
  };
}

export type AccountLeaf = { nonce: bigint; balance: bigint; storageRoot: Buffer; codeHash: Buffer };

export function decodeAccount(value: Uint8Array): AccountLeaf {
  const [nonce, balance, storageRoot, codeHash] = (RLP.decode(value) as Uint8Array[]).map(asBuffer) as [
    Buffer,
    Buffer,
    Buffer,
    Buffer,
  ];
  return { nonce: toBigInt(nonce), balance: toBigInt(balance), storageRoot, codeHash };
}

export function decodeStorage(value: Uint8Array | null): bigint {
  return value ? toBigInt(asBuffer(RLP.decode(value) as Uint8Array)) : 0n;
}

/** The nodes that a piece of work reads. With them alone, anyone can do the same work again. */
export async function nodesReadBy(
  source: NodeSource,
  work: (nodes: NodeSource) => Promise<unknown>,
): Promise<Buffer[]> {
  const read = new Map<string, Buffer>();
  await work({
    async get(hash) {
      const node = await source.get(hash);
      read.set(hash, node);
      return node;
    },
  });
  return [...read.values()];
}
