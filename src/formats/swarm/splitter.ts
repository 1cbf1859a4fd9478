import { asBuffer, type ByteSource, EMPTY } from '../../base/bytes.ts';
import { at, oneAhead } from '../../base/collections.ts';
import type { Chunk, ChunkBody, Hasher } from './chunk.ts';
import { encryptChunk } from './encryption.ts';
import type { LeafBlock, LeafPool } from './leaves.ts';
import { cutLeaves, type LeafWindow } from './leaves.ts';
import { countsIn, type RedundancyLevel, shapeOf, type TreeShape } from './redundancy/levels.ts';
import { ParityMaker } from './redundancy/parity-maker.ts';
import { parseSpan, spanOf } from './redundancy/span.ts';

/** `reference` is the root's address and, if it is encrypted, then its key. */
export type FileRoot = { reference: Buffer; size: number };

/** Some of a file's chunks, children and parities before parents. Only the last has the root. `blocks` hold its leaves. */
export type FileWindow = { chunks: Chunk[]; root?: FileRoot; blocks?: LeafBlock[] };

/** With `readAhead`, the next window is read, and its hashing begun, while one is in use. */
export type SplitOptions = {
  encrypt?: boolean | undefined;
  pool?: LeafPool;
  readAhead?: boolean;
  redundancyLevel?: RedundancyLevel | undefined;
};

type Child = { reference: Buffer; size: number };
/** `parities` are those of each group that the chunks fill, in order. */
type Sealed = { chunks: Chunk[]; children: Child[]; parities: Chunk[] };

/**
 * Cuts a byte stream into Swarm's tree of chunks. Payloads are views of the source's buffers, which must
 * not be reused, or copies in the pool after the first window. `leavesPerWindow` is asked again for each.
 * Parities take the place of leaves in a window, so that windows are about as large at every level.
 */
export async function* splitFile(
  source: ByteSource,
  hasher: Hasher,
  leavesPerWindow: () => number,
  { encrypt = false, pool, readAhead = false, redundancyLevel = 0 }: SplitOptions = {},
): AsyncGenerator<FileWindow> {
  const shape = shapeOf(redundancyLevel, encrypt);
  const tree = new TreeBuilder(hasher, encrypt, shape);
  async function* windows(): AsyncGenerator<LeafWindow & { sealing: Promise<Sealed> }> {
    for await (const window of cutLeaves(source, () => leavesAmong(leavesPerWindow(), shape), pool)) {
      const sealing = tree.seal(window.leaves, 0, window.blocks !== undefined);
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

export async function referenceOf(
  source: ByteSource,
  hasher: Hasher,
  redundancyLevel: RedundancyLevel = 0,
): Promise<Buffer> {
  let reference = EMPTY;
  for await (const { root } of splitFile(source, hasher, () => 1024, { redundancyLevel }))
    reference = root?.reference ?? reference;
  return reference;
}

/** How many chunks a file of this size has, with parities but no replicas, before repeats are dropped. */
export function countChunks(size: number, redundancyLevel: RedundancyLevel = 0, isEncrypted = false): number {
  const { leaves, parents, parities } = countsIn(shapeOf(redundancyLevel, isEncrypted), size);
  return leaves + parents + parities;
}

/** Windows of whole groups leave no leaf waiting for its parities, which would have to be copied. */
function leavesAmong(chunks: number, { level, branches, parities }: TreeShape): number {
  if (level === 0) return chunks;
  return Math.min(chunks, Math.ceil(chunks / (branches + at(parities, branches))) * branches);
}

/** Holds, for each height above the leaves, the chunks that have no parent yet. */
class TreeBuilder {
  private readonly heights: Child[][] = [];
  private readonly parityMakers: ParityMaker[] = [];

  constructor(
    private readonly hasher: Hasher,
    private readonly encrypt: boolean,
    private readonly shape: TreeShape,
  ) {}

  /** Returns the leaves, and all parities and parents that they complete. */
  async add({ chunks, children, parities }: Sealed, height = 0): Promise<Chunk[]> {
    const { branches } = this.shape;
    const parityCount = at(this.shape.parities, branches);
    const waiting = this.heights[height] ?? [];
    this.heights[height] = waiting;
    const parents: ChunkBody[] = [];
    for (const child of children) {
      if (waiting.push(child) < branches) continue;
      const first = parents.length * parityCount;
      parents.push(this.parentOf(waiting.splice(0), parities.slice(first, first + parityCount)));
    }
    if (parents.length === 0) return chunks;
    return chunks.concat(parities, await this.add(await this.seal(parents, height + 1), height + 1));
  }

  /** Wraps up the right edge. A lone child moves up a level unwrapped, as in Bee. */
  async close(): Promise<{ parents: Chunk[]; reference: Buffer }> {
    const parents: Chunk[] = [];
    let [carried, carriedBodies]: [Child[], readonly ChunkBody[]] = [[], []];
    for (const [height, waiting] of this.heights.entries()) {
      const maker = this.parityMakers[height];
      carried = [...waiting, ...carried];
      if (carried.length < 2) {
        carriedBodies = [...(maker?.waiting ?? []), ...carriedBodies];
        continue;
      }
      const parities = maker ? await maker.close(carriedBodies) : [];
      const { chunks, children } = await this.seal([this.parentOf(carried, parities)], null);
      parents.push(...parities, ...chunks);
      [carried, carriedBodies] = [children, chunks];
    }
    return { parents, reference: at(carried, 0).reference };
  }

  /**
   * Each encrypted chunk has a random key of its own, which only its parent holds. The chunks join the groups
   * at their height before this returns, so calls may overlap. Those on the right edge have no height yet.
   */
  async seal(bodies: ChunkBody[], height: number | null, areInPool = false): Promise<Sealed> {
    const keys = this.encrypt ? bodies.map(() => asBuffer(crypto.getRandomValues(new Uint8Array(32)))) : null;
    const stored = keys ? bodies.map((body, index) => encryptChunk(body, at(keys, index))) : bodies;
    const [chunks, parities = []] = await Promise.all([
      this.hasher.hash(stored),
      this.parityMakerAt(height)?.add(stored, areInPool && !keys),
    ]);
    const children = chunks.map(({ address }, index) => {
      const { span, payload } = at(bodies, index);
      return {
        reference: keys ? Buffer.concat([address, at(keys, index)]) : address,
        size: height === 0 ? payload.length : parseSpan(span).size,
      };
    });
    return { chunks, children, parities };
  }

  private parityMakerAt(height: number | null): ParityMaker | null {
    if (height === null || this.shape.level === 0) return null;
    this.parityMakers[height] ??= new ParityMaker(this.hasher, this.shape);
    return this.parityMakers[height];
  }

  private parentOf(children: Child[], parities: Chunk[]): ChunkBody {
    const size = children.reduce((sum, child) => sum + child.size, 0);
    const references = children
      .map(({ reference }) => reference)
      .concat(parities.map(({ address }) => address));
    return { span: spanOf(size, this.shape.level), payload: Buffer.concat(references) };
  }
}
