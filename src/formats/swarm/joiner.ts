import { hex } from '../../base/bytes.ts';
import { at, mapAhead, slices } from '../../base/collections.ts';
import { Refusal } from '../../base/refusal.ts';
import {
  ADDRESS_BYTES,
  addressIn,
  BRANCHES,
  type Chunk,
  type ChunkBody,
  PAYLOAD_BYTES_MAX,
} from './chunk.ts';
import { decryptChunk } from './encryption.ts';

/** Returns verified chunks in the order asked for, or throws. */
export type FetchChunks = (addresses: Buffer[]) => Promise<Chunk[]>;

export interface StoredFile {
  readonly size: number;
  /** The bytes from `start` up to, and without, `end`. About `bytesAhead` are fetched at a time. */
  read(start?: number, end?: number, bytesAhead?: number): AsyncGenerator<Buffer>;
  /** The address of each chunk that is new, and of none under one that is not. The leaves are not fetched. */
  addresses(isNew: (address: Buffer) => boolean): AsyncGenerator<Buffer[]>;
}

/** A subtree as its parent describes it. */
type Branch = { reference: Buffer; offset: number; size: number };

export const FILE_BYTES_MAX = 2 ** 40;
const INNER_CHUNKS_HELD_MAX = 15;
const LEAVES_AHEAD_MAX = 6 * BRANCHES;

const addressOf = ({ reference }: Branch): Buffer => addressIn(reference);

/** A reference of 64 bytes is an address and a key, and so are all references in its tree. */
export async function openFile(reference: Buffer, fetch: FetchChunks): Promise<StoredFile> {
  const [root] = await fetch([addressIn(reference)]);
  return fileUnder(reference, root as Chunk, fetch);
}

export function fileUnder(reference: Buffer, root: Chunk, fetch: FetchChunks): StoredFile {
  const { span } = decrypted(root, reference);
  if (span > FILE_BYTES_MAX)
    throw invalidFile(
      root,
      'its span is no file size up to 1 TiB, as with a missing or wrong key, or erasure coding',
    );
  const whole: Branch = { reference, offset: 0, size: Number(span) };
  const content = contentOf(root, whole);

  /** The wanted children of each inner chunk, parents before their children. */
  async function* families(
    parent: Branch,
    children: Buffer,
    isWanted: (branch: Branch) => boolean,
  ): AsyncGenerator<Branch[]> {
    const wanted = branchesOf(parent, children).filter(isWanted);
    const inner = wanted.filter(({ size }) => size > PAYLOAD_BYTES_MAX);
    if (inner.length > 0) yield inner;
    for (const some of slices(inner, INNER_CHUNKS_HELD_MAX)) {
      const chunks = await fetch(some.map(addressOf));
      for (const [index, branch] of some.entries())
        yield* families(branch, contentOf(at(chunks, index), branch), isWanted);
    }
    if (inner.length < wanted.length) yield wanted.slice(inner.length);
  }

  async function* leafGroups(start: number, end: number, leavesMax: number): AsyncGenerator<Branch[]> {
    for await (const group of families(
      whole,
      content,
      ({ offset, size }) => offset < end && offset + size > start,
    ))
      if (at(group, 0).size <= PAYLOAD_BYTES_MAX) yield* slices(group, leavesMax);
  }

  return {
    size: whole.size,

    async *read(start = 0, end = whole.size, bytesAhead = Number.POSITIVE_INFINITY) {
      if (whole.size <= PAYLOAD_BYTES_MAX) {
        yield content.subarray(start, end);
        return;
      }
      const ahead = Math.min(Math.ceil(bytesAhead / PAYLOAD_BYTES_MAX), LEAVES_AHEAD_MAX);
      yield* mapAhead(leafGroups(start, end, ahead), Math.ceil(ahead / BRANCHES), async (leaves) => {
        const chunks = await fetch(leaves.map(addressOf));
        const bytes = joined(leaves.map((leaf, index) => contentOf(at(chunks, index), leaf)));
        const { offset } = at(leaves, 0);
        return bytes.subarray(Math.max(0, start - offset), end - offset);
      });
    },

    async *addresses(isNew) {
      if (!isNew(root.address)) return;
      yield [root.address];
      if (whole.size > PAYLOAD_BYTES_MAX)
        for await (const group of families(whole, content, (branch) => isNew(addressOf(branch))))
          yield group.map(addressOf);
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
export function childSizeOf(size: number, referenceBytes = ADDRESS_BYTES): number {
  const branches = PAYLOAD_BYTES_MAX / referenceBytes;
  let childSize = PAYLOAD_BYTES_MAX;
  while (childSize * branches < size) childSize *= branches;
  return childSize;
}

function branchesOf({ reference: { length }, offset, size }: Branch, children: Buffer): Branch[] {
  const childSize = childSizeOf(size, length);
  return Array.from({ length: children.length / length }, (_, index) => ({
    reference: children.subarray(index * length, (index + 1) * length),
    offset: offset + index * childSize,
    size: Math.min(childSize, size - index * childSize),
  }));
}

/** Trailing zeros do not change an address, so a stored payload may have more or fewer of them. */
function contentOf(chunk: Chunk, { reference, size }: Branch): Buffer {
  const { span, payload } = decrypted(chunk, reference);
  if (Number(span) !== size)
    throw invalidFile(chunk, `it spans ${span} bytes where its parent needs ${size}`);
  const length =
    size <= PAYLOAD_BYTES_MAX
      ? size
      : Math.ceil(size / childSizeOf(size, reference.length)) * reference.length;
  if (payload.length === length) return payload;
  // An encrypted chunk is padded with noise.
  if (reference.length === ADDRESS_BYTES && payload.subarray(length).some((byte) => byte !== 0)) {
    throw invalidFile(chunk, `it holds more than its span of ${size} bytes accounts for`);
  }
  return Buffer.concat([payload], length);
}

function decrypted(chunk: Chunk, reference: Buffer): ChunkBody {
  return reference.length === ADDRESS_BYTES ? chunk : decryptChunk(chunk, reference.subarray(ADDRESS_BYTES));
}

function invalidFile({ address }: Chunk, problem: string): Refusal {
  const remedy = 'Fetch it from /chunks to see its raw bytes.';
  return new Refusal('invalid_file', `Chunk ${hex(address)} is not part of a file: ${problem}. ${remedy}`);
}
