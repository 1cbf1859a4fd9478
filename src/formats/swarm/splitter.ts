import { asBuffer, type ByteSource, EMPTY } from '../../base/bytes.ts';
import { at, oneAhead } from '../../base/collections.ts';
import type { Hasher } from './chunk.ts';
import { BRANCHES, type Chunk, type ChunkBody, PAYLOAD_BYTES_MAX } from './chunk.ts';
import { encryptChunk } from './encryption.ts';
import type { LeafBlock, LeafPool } from './leaves.ts';
import { cutLeaves, type LeafWindow } from './leaves.ts';

/** `reference` is the root's address and, if it is encrypted, then its key. */
export type FileRoot = { reference: Buffer; size: number };

/** Some of a file's chunks, children before parents. Only the last has the root. `blocks` hold its leaves. */
export type FileWindow = { chunks: Chunk[]; root?: FileRoot; blocks?: LeafBlock[] };

/** With `readAhead`, the next window is read, and its hashing begun, while one is in use. */
export type SplitOptions = { encrypt?: boolean | undefined; pool?: LeafPool; readAhead?: boolean };

type Child = { reference: Buffer; span: bigint };
type Sealed = { chunks: Chunk[]; children: Child[] };

/**
 * Cuts a byte stream into Swarm's tree of chunks. Payloads are views of the source's buffers, which must
 * not be reused, or copies in the pool after the first window. `leavesPerWindow` is asked again for each.
 */
export async function* splitFile(
  source: ByteSource,
  hasher: Hasher,
  leavesPerWindow: () => number,
  { encrypt = false, pool, readAhead = false }: SplitOptions = {},
): AsyncGenerator<FileWindow> {
  const tree = new TreeBuilder(hasher, encrypt);
  async function* windows(): AsyncGenerator<LeafWindow & { sealing: Promise<Sealed> }> {
    for await (const window of cutLeaves(source, leavesPerWindow, pool)) {
      const sealing = tree.seal(window.leaves);
      sealing.catch(() => {}); // Reported when its turn comes.
      yield { ...window, sealing };
    }
  }
  for await (const { sealing, blocks, size } of readAhead ? oneAhead(windows()) : windows()) {
    const chunks = await tree.add(await sealing);
    if (size === undefined) {
      yield { chunks, blocks };
    } else {
      const { parents, reference } = await tree.close();
      yield { chunks: chunks.concat(parents), root: { reference, size }, blocks };
    }
  }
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

function parentOf(children: Child[]): ChunkBody {
  return {
    span: children.reduce((sum, child) => sum + child.span, 0n),
    payload: Buffer.concat(children.map((child) => child.reference)),
  };
}

/** Holds, for each level, the chunks that have no parent yet. */
class TreeBuilder {
  private readonly levels: Child[][] = [];

  constructor(
    private readonly hasher: Hasher,
    private readonly encrypt: boolean,
  ) {}

  /** Returns the leaves and every parent that they complete. */
  async add({ chunks, children }: Sealed, level = 0): Promise<Chunk[]> {
    const waiting = this.levels[level] ?? [];
    this.levels[level] = waiting;
    const parents: ChunkBody[] = [];
    for (const child of children) {
      if (waiting.push(child) * child.reference.length === PAYLOAD_BYTES_MAX)
        parents.push(parentOf(waiting.splice(0)));
    }
    return parents.length === 0 ? chunks : chunks.concat(await this.add(await this.seal(parents), level + 1));
  }

  /** Wraps up the right edge. A lone child moves up a level unwrapped, as in Bee. */
  async close(): Promise<{ parents: Chunk[]; reference: Buffer }> {
    const parents: Chunk[] = [];
    let carried: Child[] = [];
    for (const waiting of this.levels) {
      carried = [...waiting, ...carried];
      if (carried.length < 2) continue;
      const { chunks, children } = await this.seal([parentOf(carried)]);
      parents.push(...chunks);
      carried = children;
    }
    return { parents, reference: at(carried, 0).reference };
  }

  /** Each encrypted chunk has a random key of its own, which only its parent holds. */
  async seal(bodies: ChunkBody[]): Promise<Sealed> {
    const keys = this.encrypt ? bodies.map(() => asBuffer(crypto.getRandomValues(new Uint8Array(32)))) : null;
    const chunks = await this.hasher.hash(
      keys ? bodies.map((body, index) => encryptChunk(body, at(keys, index))) : bodies,
    );
    const children = chunks.map(({ address }, index) => ({
      reference: keys ? Buffer.concat([address, at(keys, index)]) : address,
      span: at(bodies, index).span,
    }));
    return { chunks, children };
  }
}
