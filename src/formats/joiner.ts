import { at, mapAhead } from '../collections.ts';
import { Refusal } from '../refusal.ts';
import { hex } from './bytes.ts';
import { ADDRESS_BYTES, BRANCHES, type Chunk, PAYLOAD_BYTES_MAX } from './chunk.ts';

/** Returns verified chunks in the order asked for, or throws. */
export type FetchChunks = (addresses: Buffer[]) => Promise<Chunk[]>;

export interface StoredFile {
  readonly size: number;
  /** The bytes from `start` up to, and without, `end`. */
  read(start?: number, end?: number): AsyncGenerator<Buffer>;
}

/** A subtree as its parent describes it. */
type Branch = { address: Buffer; offset: number; size: number };

const GROUPS_AHEAD = 6;

export async function openFile(reference: Buffer, fetch: FetchChunks): Promise<StoredFile> {
  const root = at(await fetch([reference]), 0);
  if (root.span > BigInt(Number.MAX_SAFE_INTEGER)) {
    throw invalidFile(root, 'its span is no file size (erasure-coded and encrypted files are not supported)');
  }
  const whole: Branch = { address: reference, offset: 0, size: Number(root.span) };
  const content = contentOf(root, whole);

  async function* leafGroups(
    parent: Branch,
    children: Buffer,
    start: number,
    end: number,
  ): AsyncGenerator<Branch[]> {
    const wanted = branchesOf(parent, children).filter(
      ({ offset, size }) => offset < end && offset + size > start,
    );
    const inner = wanted.filter(({ size }) => size > PAYLOAD_BYTES_MAX);
    const chunks = inner.length > 0 ? await fetch(inner.map(({ address }) => address)) : [];
    for (const [index, branch] of inner.entries()) {
      yield* leafGroups(branch, contentOf(at(chunks, index), branch), start, end);
    }
    if (inner.length < wanted.length) yield wanted.slice(inner.length);
  }

  return {
    size: whole.size,
    async *read(start = 0, end = whole.size) {
      if (whole.size <= PAYLOAD_BYTES_MAX) {
        yield content.subarray(start, end);
        return;
      }
      yield* mapAhead(leafGroups(whole, content, start, end), GROUPS_AHEAD, async (leaves) => {
        const chunks = await fetch(leaves.map(({ address }) => address));
        const bytes = Buffer.concat(leaves.map((leaf, index) => contentOf(at(chunks, index), leaf)));
        const { offset } = at(leaves, 0);
        return bytes.subarray(Math.max(0, start - offset), end - offset);
      });
    },
  };
}

/** The size of every child but the last. A tree's whole shape follows from its span. */
function childSizeOf(size: number): number {
  let childSize = PAYLOAD_BYTES_MAX;
  while (childSize * BRANCHES < size) childSize *= BRANCHES;
  return childSize;
}

function branchesOf(parent: Branch, children: Buffer): Branch[] {
  const childSize = childSizeOf(parent.size);
  return Array.from({ length: children.length / ADDRESS_BYTES }, (_, index) => ({
    address: children.subarray(index * ADDRESS_BYTES, (index + 1) * ADDRESS_BYTES),
    offset: parent.offset + index * childSize,
    size: Math.min(childSize, parent.size - index * childSize),
  }));
}

/** Trailing zeros do not change an address, so a stored payload may have more or fewer of them. */
function contentOf(chunk: Chunk, { size }: Branch): Buffer {
  if (Number(chunk.span) !== size) {
    throw invalidFile(chunk, `it spans ${chunk.span} bytes where its parent needs ${size}`);
  }
  const length = size <= PAYLOAD_BYTES_MAX ? size : Math.ceil(size / childSizeOf(size)) * ADDRESS_BYTES;
  if (chunk.payload.length === length) return chunk.payload;
  if (chunk.payload.subarray(length).some((byte) => byte !== 0)) {
    throw invalidFile(chunk, `it holds more than its span of ${size} bytes accounts for`);
  }
  return Buffer.concat([chunk.payload], length);
}

function invalidFile({ address }: Chunk, problem: string): Refusal {
  const remedy = 'Fetch it from /chunks to see its raw bytes.';
  return new Refusal('invalid_file', `Chunk ${hex(address)} is not part of a file: ${problem}. ${remedy}`);
}
