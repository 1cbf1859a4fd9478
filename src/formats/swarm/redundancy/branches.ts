import { hex, ZERO_HASH } from '../../../base/bytes.ts';
import { at } from '../../../base/collections.ts';
import { Refusal } from '../../../base/refusal.ts';
import { ADDRESS_BYTES, type Chunk, PAYLOAD_BYTES_MAX } from '../chunk.ts';
import { childCountIn, childSizeIn, payloadBytesIn, shapeOf, type TreeShape } from './levels.ts';
import { decrypted, parseSpan, spanOf } from './span.ts';

// Reads the chunks of a file's tree, and refuses any that is not what its parent describes.

export const FILE_BYTES_MAX = 2 ** 40;

/** A subtree as its parent describes it. */
export type Branch = { reference: Buffer; offset: number; size: number };

/** The children of one parent and their parities. `content` is the parent's deciphered payload. */
export type Group = { shape: TreeShape; childCount: number; content: Buffer };

/** The root's span gives the size and the shape of the whole tree. */
export function treeUnder(reference: Buffer, root: Chunk): { whole: Branch; shape: TreeShape } {
  const { size, level } = parseSpan(decrypted(root, reference).span);
  if (size > FILE_BYTES_MAX)
    throw invalidFile(root, 'its span is no file size up to 1 TiB, as with a missing or wrong key');
  return { whole: { reference, offset: 0, size }, shape: shapeOf(level, reference.length > ADDRESS_BYTES) };
}

/** Trailing zeros do not change an address, so a stored payload may have more or fewer of them. */
export function contentOf(chunk: Chunk, { reference, size }: Branch, shape: TreeShape): Buffer {
  const { span, payload } = decrypted(chunk, reference);
  const isLeaf = size <= PAYLOAD_BYTES_MAX;
  if (isLeaf ? Number(span) !== size : span !== spanOf(size, shape.level))
    throw wrongSpan(chunk, span, size, shape);
  const length = payloadBytesIn(shape, size);
  const isExact = payload.length === length;
  // An encrypted chunk is padded with noise.
  if (!isExact && reference.length === ADDRESS_BYTES && payload.subarray(length).some((byte) => byte !== 0))
    throw invalidFile(chunk, `it holds more than its span of ${size} bytes accounts for`);
  const content = isExact ? payload : Buffer.concat([payload], length);
  if (!isLeaf && shape.level > 0 && content.subarray(-ADDRESS_BYTES).equals(ZERO_HASH))
    throw invalidFile(
      chunk,
      `it lists fewer chunks than ${size} bytes take at redundancy level ${shape.level}`,
    );
  return content;
}

export function groupUnder(size: number, content: Buffer, shape: TreeShape): Group {
  return { shape, childCount: childCountIn(shape, size), content };
}

export function branchesOf({ offset, size }: Branch, { shape, childCount, content }: Group): Branch[] {
  const [childSize, length] = [childSizeIn(shape, size), shape.referenceBytes];
  return Array.from({ length: childCount }, (_, index) => ({
    reference: content.subarray(index * length, (index + 1) * length),
    offset: offset + index * childSize,
    size: Math.min(childSize, size - index * childSize),
  }));
}

export function paritiesOf({ shape, childCount, content }: Group): Buffer[] {
  const start = childCount * shape.referenceBytes;
  return addressesIn(content.subarray(start), at(shape.parities, childCount), ADDRESS_BYTES);
}

/** The address of each shard: the children, and then the parities. */
export function membersOf(group: Group): Buffer[] {
  return [...addressesIn(group.content, group.childCount, group.shape.referenceBytes), ...paritiesOf(group)];
}

function addressesIn(bytes: Buffer, count: number, stride: number): Buffer[] {
  return Array.from({ length: count }, (_, index) =>
    bytes.subarray(index * stride, index * stride + ADDRESS_BYTES),
  );
}

function wrongSpan(chunk: Chunk, span: bigint, size: number, shape: TreeShape): Refusal {
  const found = parseSpan(span);
  if (found.size !== size) {
    const spanned = found.level > 0 ? found.size : span;
    return invalidFile(chunk, `it spans ${spanned} bytes where its parent needs ${size}`);
  }
  const level = size > PAYLOAD_BYTES_MAX ? shape.level : 0;
  return invalidFile(chunk, `it has redundancy level ${found.level} where its place needs ${level}`);
}

function invalidFile({ address }: Chunk, problem: string): Refusal {
  const remedy = 'Fetch it from /chunks to see its raw bytes.';
  return new Refusal('invalid_file', `Chunk ${hex(address)} is not part of a file: ${problem}. ${remedy}`);
}
