import { at } from '../collections.ts';
import { asBuffer, EMPTY } from './bytes.ts';
import { BRANCHES, type Chunk, type ChunkBody, PAYLOAD_BYTES_MAX } from './chunk.ts';
import type { Hasher } from './hasher.ts';

export type ByteSource = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;
export type FileRoot = { reference: Buffer; size: number };

/** Some of a file's chunks, children before parents. Only the last window has the root. */
export type FileWindow = { chunks: Chunk[]; root?: FileRoot };

type Child = { address: Buffer; span: bigint };

/**
 * Cuts a byte stream into Swarm's 128-ary tree of chunks. Payloads are views of the source's buffers,
 * which must not be reused. `leavesPerWindow` is asked again for each window.
 */
export async function* splitFile(
  source: ByteSource,
  hasher: Hasher,
  leavesPerWindow: () => number,
): AsyncGenerator<FileWindow> {
  const tree = new TreeBuilder(hasher);
  let leaves: ChunkBody[] = [];
  let rest = EMPTY;
  let size = 0;
  for await (const piece of source) {
    let bytes = asBuffer(piece);
    size += bytes.length;
    while (rest.length + bytes.length >= PAYLOAD_BYTES_MAX) {
      if (leaves.length >= leavesPerWindow()) {
        yield { chunks: await tree.add(leaves) };
        leaves = [];
      }
      const head = bytes.subarray(0, PAYLOAD_BYTES_MAX - rest.length);
      leaves.push(leafOf(rest.length === 0 ? head : Buffer.concat([rest, head])));
      bytes = bytes.subarray(head.length);
      rest = EMPTY;
    }
    rest = rest.length === 0 ? bytes : Buffer.concat([rest, bytes]);
  }
  if (rest.length > 0 || size === 0) leaves.push(leafOf(rest));
  const chunks = await tree.add(leaves);
  const { parents, reference } = await tree.close();
  yield { chunks: chunks.concat(parents), root: { reference, size } };
}

export async function referenceOf(source: ByteSource, hasher: Hasher): Promise<Buffer> {
  let reference = EMPTY;
  for await (const { root } of splitFile(source, hasher, () => 1024))
    reference = root?.reference ?? reference;
  return reference;
}

/** How many chunks a file of this size has, before repeats are dropped. */
export function countChunks(size: number): number {
  let count = Math.max(1, Math.ceil(size / PAYLOAD_BYTES_MAX));
  for (let width = count; width > 1; width = Math.ceil(width / BRANCHES)) {
    count += Math.ceil((width - 1) / BRANCHES);
  }
  return count;
}

function leafOf(payload: Buffer): ChunkBody {
  return { span: BigInt(payload.length), payload };
}

function parentOf(children: Child[]): ChunkBody {
  return {
    span: children.reduce((sum, child) => sum + child.span, 0n),
    payload: Buffer.concat(children.map((child) => child.address)),
  };
}

/** Holds, for each level, the chunks that have no parent yet. */
class TreeBuilder {
  private readonly levels: Child[][] = [];

  constructor(private readonly hasher: Hasher) {}

  /** Returns the leaves and every parent that they complete. */
  async add(leaves: ChunkBody[]): Promise<Chunk[]> {
    let made: Chunk[] = [];
    for (let level = 0, bodies = leaves; bodies.length > 0; level++) {
      const chunks = await this.hasher.hash(bodies);
      made = made.concat(chunks);
      const waiting = this.levels[level] ?? [];
      this.levels[level] = waiting;
      bodies = [];
      for (const { address, span } of chunks) {
        if (waiting.push({ address, span }) === BRANCHES) bodies.push(parentOf(waiting.splice(0)));
      }
    }
    return made;
  }

  /** Wraps up the right edge. A lone child moves up a level unwrapped, as in Bee. */
  async close(): Promise<{ parents: Chunk[]; reference: Buffer }> {
    const parents: Chunk[] = [];
    let carried: Child[] = [];
    for (const waiting of this.levels) {
      carried = [...waiting, ...carried];
      if (carried.length < 2) continue;
      const wrapped = await this.hasher.hash([parentOf(carried)]);
      parents.push(...wrapped);
      carried = wrapped;
    }
    return { parents, reference: at(carried, 0).address };
  }
}
