import { type ByteSource, keccak256, ZERO_HASH } from '../base/bytes.ts';
import { at } from '../base/collections.ts';
import type { Hasher } from '../formats/swarm/chunk.ts';
import { BRANCHES, PAYLOAD_BYTES_MAX, serializeChunkBody } from '../formats/swarm/chunk.ts';
import type { FetchChunks, Place } from '../formats/swarm/joiner.ts';
import { groupUnder } from '../formats/swarm/redundancy/branches.ts';
import { childSizeIn, type RedundancyLevel, shapeOf } from '../formats/swarm/redundancy/levels.ts';
import { spanOf } from '../formats/swarm/redundancy/span.ts';
import { referenceOf } from '../formats/swarm/splitter.ts';

// A byte range of a file, proved against its reference. A chunk is a binary tree over 128 segments,
// which are bytes in a leaf and addresses above. The proof is the subtrees beside the range, in order.
// A parity's address has no bytes of the file under it, so it always lies beside the range.

export type ByteRange = { start: number; end: number };
/** Bytes to check. Offsets count from their own start. */
export type Content = { size: number; read(start: number, end: number): ByteSource };

const SEGMENT_BYTES = 32;

/** The file's bytes under some of a chunk's segments. */
function bytesUnder(chunk: ByteRange, first: number, last: number, level: RedundancyLevel): ByteRange {
  const size = chunk.end - chunk.start;
  const unit = size <= PAYLOAD_BYTES_MAX ? SEGMENT_BYTES : childSizeIn(shapeOf(level), size);
  return { start: chunk.start + first * unit, end: Math.min(chunk.end, chunk.start + last * unit) };
}

const overlap = (one: ByteRange, other: ByteRange): ByteRange => ({
  start: Math.max(one.start, other.start),
  end: Math.min(one.end, other.end),
});
const isEmpty = ({ start, end }: ByteRange): boolean => start >= end;
const covers = (range: ByteRange, part: ByteRange): boolean =>
  range.start <= part.start && part.end <= range.end;
const isLeaf = ({ start, end }: ByteRange): boolean => end - start <= PAYLOAD_BYTES_MAX;

export function binaryRoot(segments: Buffer): Buffer {
  const half = segments.length / 2;
  return half < SEGMENT_BYTES
    ? segments
    : keccak256(binaryRoot(segments.subarray(0, half)), binaryRoot(segments.subarray(half)));
}

export async function proveByteRange(
  reference: Buffer,
  size: number,
  range: ByteRange,
  fetch: FetchChunks,
  level: RedundancyLevel = 0,
): Promise<Buffer[]> {
  const proof: Buffer[] = [];
  async function visit(address: Buffer, chunk: ByteRange, place: Place): Promise<void> {
    if (covers(range, chunk)) return;
    const payload = Buffer.concat([at(await fetch([address], place), 0).payload], PAYLOAD_BYTES_MAX);
    const group = isLeaf(chunk) ? null : groupUnder(chunk.end - chunk.start, payload, shapeOf(level));
    const within = async (first: number, last: number): Promise<unknown> => {
      const [part, segments] = [
        bytesUnder(chunk, first, last, level),
        payload.subarray(first * SEGMENT_BYTES, last * SEGMENT_BYTES),
      ];
      const shared = overlap(part, range);
      if (isEmpty(shared)) return proof.push(binaryRoot(segments));
      if (last - first > 1)
        return within(first, (first + last) / 2).then(() => within((first + last) / 2, last));
      if (group) return visit(segments, part, group);
      return (
        covers(range, part) ||
        proof.push(Buffer.from(segments).fill(0, shared.start - part.start, shared.end - part.start))
      );
    };
    await within(0, BRANCHES);
  }
  await visit(reference, { start: 0, end: size }, 'root');
  return proof;
}

/** The reference of a file of this size and level with the content in this range. Null if the proof does not fit. */
export async function referenceOfRange(
  size: number,
  range: ByteRange,
  proof: readonly Buffer[],
  content: Content,
  hasher: Hasher,
  level: RedundancyLevel = 0,
): Promise<Buffer | null> {
  let [used, fits] = [0, true];
  const next = (): Buffer => proof[used++] ?? ZERO_HASH;
  const read = ({ start, end }: ByteRange): ByteSource =>
    content.read(start - range.start, end - range.start);

  async function segmentOf(part: ByteRange): Promise<Buffer> {
    const segment = Buffer.from(covers(range, part) ? ZERO_HASH : next());
    let offset = overlap(part, range).start - part.start;
    for await (const piece of read(overlap(part, range))) {
      fits &&= segment.subarray(offset, offset + piece.length).every((byte) => byte === 0);
      segment.set(piece, offset);
      offset += piece.length;
    }
    return segment;
  }

  async function addressOf(chunk: ByteRange): Promise<Buffer> {
    if (covers(range, chunk)) return referenceOf(read(chunk), hasher, level);
    const within = async (first: number, last: number): Promise<Buffer> => {
      const part = bytesUnder(chunk, first, last, level);
      if (isEmpty(overlap(part, range))) return next();
      if (last - first > 1)
        return keccak256(await within(first, (first + last) / 2), await within((first + last) / 2, last));
      return isLeaf(chunk) ? segmentOf(part) : addressOf(part);
    };
    return keccak256(
      serializeChunkBody({
        span: spanOf(chunk.end - chunk.start, level),
        payload: await within(0, BRANCHES),
      }),
    );
  }

  const reference = await addressOf({ start: 0, end: size });
  return fits && used === proof.length ? reference : null;
}

export function contentOfBytes(bytes: Uint8Array): Content {
  return { size: bytes.length, read: (start, end) => [bytes.subarray(start, end)] };
}

export async function bytesOf(content: Content, { start, end }: ByteRange): Promise<Buffer> {
  const pieces: Uint8Array[] = [];
  for await (const piece of content.read(start, end)) pieces.push(piece);
  return Buffer.concat(pieces);
}
