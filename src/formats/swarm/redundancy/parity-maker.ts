import { at } from '../../../base/collections.ts';
import type { Chunk, ChunkBody, Hasher } from '../chunk.ts';
import type { TreeShape } from './levels.ts';
import { encodeParities } from './reed-solomon.ts';

/** Gathers the chunks at one height of a tree into groups, and makes the parities of each. */
export class ParityMaker {
  private open: ChunkBody[] = [];

  constructor(
    private readonly hasher: Hasher,
    private readonly shape: TreeShape,
  ) {}

  /**
   * Returns the parities of each group that these bodies fill, group after group. `areBorrowed` means that
   * their memory is used again once the promise has settled, so those that must wait for more are copied.
   */
  add(bodies: readonly ChunkBody[], areBorrowed: boolean): Promise<Chunk[]> {
    const full: ChunkBody[][] = [];
    for (const body of bodies) {
      if (this.open.push(body) === this.shape.branches) full.push(this.open.splice(0));
    }
    if (areBorrowed)
      this.open.push(...copied(this.open.splice(Math.max(0, this.open.length - bodies.length))));
    return this.paritiesOf(full);
  }

  /** The parities of the last group, which ends with what was carried up from below. */
  close(carried: readonly ChunkBody[]): Promise<Chunk[]> {
    return this.paritiesOf([[...this.open.splice(0), ...carried]]);
  }

  /** The bodies that are in no full group. */
  get waiting(): readonly ChunkBody[] {
    return this.open;
  }

  private async paritiesOf(groups: ChunkBody[][]): Promise<Chunk[]> {
    const { hasher, shape } = this;
    const parities = groups.map((group) => encodeParities(hasher, group, at(shape.parities, group.length)));
    return hasher.hash((await Promise.all(parities)).flat());
  }
}

function copied(bodies: ChunkBody[]): ChunkBody[] {
  return bodies.map(({ span, payload }) => ({ span, payload: Buffer.from(payload) }));
}
