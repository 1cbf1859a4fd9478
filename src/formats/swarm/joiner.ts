import { at, mapAhead, slices } from '../../base/collections.ts';
import { ADDRESS_BYTES, addressIn, BRANCHES, type Chunk, PAYLOAD_BYTES_MAX } from './chunk.ts';
import {
  type Branch,
  branchesOf,
  contentOf,
  type Group,
  groupUnder,
  paritiesOf,
  treeUnder,
} from './redundancy/branches.ts';
import { childSizeIn, type RedundancyLevel, shapeOf } from './redundancy/levels.ts';

export { FILE_BYTES_MAX } from './redundancy/branches.ts';

/** Where chunks stand in their file: at its root, or all in one group. */
export type Place = 'root' | Group;

/**
 * Returns verified chunks in the order asked for, or throws. A fetch that can rebuild chunks needs their
 * `place`, so whatever wraps one must pass that on.
 */
export type FetchChunks = (addresses: Buffer[], place?: Place) => Promise<Chunk[]>;

/** Chunks of a file that stand in one place. */
export type Placed = { addresses: Buffer[]; place: Place };

/** Hears why a branch cannot be fetched. It throws, or returns to have the walk go on without that branch. */
export type PassOver = (error: unknown) => null;

export interface StoredFile {
  readonly size: number;
  /** A file of one chunk is the same at every level, and has 0 here. */
  readonly redundancyLevel: RedundancyLevel;
  /** The bytes from `start` up to, and without, `end`. About `bytesAhead` are fetched at a time. */
  read(start?: number, end?: number, bytesAhead?: number): AsyncGenerator<Buffer>;
  /** The address of each chunk that is new, and of none under one that is not. Leaves and parities are not fetched. */
  addresses(isNew: (address: Buffer) => boolean): AsyncGenerator<Buffer[]>;
  /** The same with their places. The root always comes, since it may have been met before only as a leaf. */
  places(isNew: (address: Buffer) => boolean, passOver?: PassOver): AsyncGenerator<Placed>;
}

export type ReadableFile = Pick<StoredFile, 'size' | 'read'>;

/** Some children of one parent. Each group has one last family, which holds its wanted leaves, if any. */
type Family = { group: Group; branches: Branch[]; isLast?: true };

const INNER_CHUNKS_HELD_MAX = 15;
const LEAVES_AHEAD_MAX = 6 * BRANCHES;

const addressOf = ({ reference }: Branch): Buffer => addressIn(reference);

/** A reference of 64 bytes is an address and a key, and so are all references in its tree. */
export async function openFile(reference: Buffer, fetch: FetchChunks): Promise<StoredFile> {
  const [root] = await fetch([addressIn(reference)], 'root');
  return fileUnder(reference, root as Chunk, fetch);
}

export function fileUnder(reference: Buffer, root: Chunk, fetch: FetchChunks): StoredFile {
  const { whole, shape } = treeUnder(reference, root);
  const content = contentOf(root, whole, shape);

  /** The wanted children of each inner chunk, parents before their children. */
  async function* families(
    parent: Branch,
    listed: Buffer,
    isWanted: (branch: Branch) => boolean,
    passOver?: PassOver,
  ): AsyncGenerator<Family> {
    const group = groupUnder(parent.size, listed, shape);
    const wanted = branchesOf(parent, group).filter(isWanted);
    const inner = wanted.filter(({ size }) => size > PAYLOAD_BYTES_MAX);
    if (inner.length > 0) yield { group, branches: inner };
    for (const some of slices(inner, INNER_CHUNKS_HELD_MAX)) {
      const chunks = await fetch(some.map(addressOf), group).catch((error) => {
        if (!passOver) throw error;
        const alone = (branch: Branch): Promise<Chunk | null> =>
          fetch([addressOf(branch)], group).then((found) => at(found, 0), passOver);
        return Promise.all(some.map(alone));
      });
      for (const [index, branch] of some.entries()) {
        const chunk = chunks[index];
        if (chunk) yield* families(branch, contentOf(chunk, branch, shape), isWanted, passOver);
      }
    }
    yield { group, branches: wanted.slice(inner.length), isLast: true };
  }

  async function* leafRuns(start: number, end: number, leavesMax: number): AsyncGenerator<Family> {
    const isWanted = ({ offset, size }: Branch): boolean => offset < end && offset + size > start;
    for await (const { group, branches, isLast } of families(whole, content, isWanted)) {
      if (isLast) for (const leaves of slices(branches, leavesMax)) yield { group, branches: leaves };
    }
  }

  async function* belowRoot(
    isNew: (address: Buffer) => boolean,
    passOver?: PassOver,
  ): AsyncGenerator<Placed> {
    if (whole.size <= PAYLOAD_BYTES_MAX) return;
    const isWanted = (branch: Branch): boolean => isNew(addressOf(branch));
    for await (const { group, branches, isLast } of families(whole, content, isWanted, passOver)) {
      if (branches.length > 0) yield { addresses: branches.map(addressOf), place: group };
      const parities = isLast ? paritiesOf(group).filter((address) => isNew(address)) : [];
      if (parities.length > 0) yield { addresses: parities, place: group };
    }
  }

  return {
    size: whole.size,
    redundancyLevel: shape.level,

    async *read(start = 0, end = whole.size, bytesAhead = Number.POSITIVE_INFINITY) {
      if (whole.size <= PAYLOAD_BYTES_MAX) {
        yield content.subarray(start, end);
        return;
      }
      const ahead = Math.min(Math.ceil(bytesAhead / PAYLOAD_BYTES_MAX), LEAVES_AHEAD_MAX);
      const runs = leafRuns(start, end, ahead);
      yield* mapAhead(runs, Math.ceil(ahead / shape.branches), async ({ group, branches: leaves }) => {
        const chunks = await fetch(leaves.map(addressOf), group);
        const bytes = joined(leaves.map((leaf, index) => contentOf(at(chunks, index), leaf, shape)));
        const { offset } = at(leaves, 0);
        return bytes.subarray(Math.max(0, start - offset), end - offset);
      });
    },

    async *addresses(isNew) {
      if (!isNew(root.address)) return;
      yield [root.address];
      for await (const { addresses } of belowRoot(isNew)) yield addresses;
    },

    async *places(isNew, passOver) {
      yield { addresses: [root.address], place: 'root' };
      if (isNew(root.address)) yield* belowRoot(isNew, passOver);
    },
  };
}

/** Chunks that were read together lie side by side already, and need no copy. */
function joined(pieces: Buffer[]): Buffer {
  const { buffer, byteOffset } = at(pieces, 0);
  let end = byteOffset;
  for (const piece of pieces) {
    if (piece.byteOffset !== end || piece.buffer !== buffer) return Buffer.concat(pieces);
    end += piece.length;
  }
  return Buffer.from(buffer, byteOffset, end - byteOffset);
}

/** The size of every child but the last. A tree's whole shape follows from its span. */
export function childSizeOf(
  size: number,
  referenceBytes = ADDRESS_BYTES,
  level: RedundancyLevel = 0,
): number {
  return childSizeIn(shapeOf(level, referenceBytes > ADDRESS_BYTES), size);
}
