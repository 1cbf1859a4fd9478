import { ADDRESS_BYTES, type ChunkBody, PAYLOAD_BYTES_MAX } from '../chunk.ts';
import { decryptChunk } from '../encryption.ts';
import { isRedundancyLevel, payloadBytesIn, type RedundancyLevel, shapeOf } from './levels.ts';

// A parent with parities has 0x80 plus its level in the top byte of its span. A leaf has no such mark.

const MARK = 0x80;
const SIZE_BITS = 56;

/** The span of the chunk over this many bytes, in a file of this level. */
export function spanOf(size: number, level: RedundancyLevel): bigint {
  const isMarked = level > 0 && size > PAYLOAD_BYTES_MAX;
  return isMarked ? (BigInt(MARK + level) << BigInt(SIZE_BITS)) | BigInt(size) : BigInt(size);
}

/** A top byte that names no level stays part of the size, which is then larger than any file. */
export function parseSpan(span: bigint): { size: number; level: RedundancyLevel } {
  const level = Number(span >> BigInt(SIZE_BITS)) - MARK;
  return level > 0 && isRedundancyLevel(level)
    ? { size: Number(BigInt.asUintN(SIZE_BITS, span)), level }
    : { size: Number(span), level: 0 };
}

/**
 * The level of the file under a root. An encrypted root needs its whole reference. A file of one chunk is
 * the same at every level, so it gives 0.
 */
export function levelOfRoot(root: ChunkBody, reference?: Buffer): RedundancyLevel {
  return parseSpan((reference ? decrypted(root, reference) : root).span).level;
}

/** The body as it is, unless its reference has a key. */
export function decrypted(body: ChunkBody, reference: Buffer): ChunkBody {
  return reference.length === ADDRESS_BYTES ? body : decryptChunk(body, reference.subarray(ADDRESS_BYTES));
}

/**
 * Shards and replicas are padded with zeros. This gives a file's chunk the length that it was stored with.
 * It cuts nothing but zeros, so the address stays the same, and an encrypted chunk stays whole.
 */
export function withoutPadding<Body extends ChunkBody>(body: Body): Body {
  const { size, level } = parseSpan(body.span);
  const length = payloadBytesIn(shapeOf(level), size);
  const isPadded = Number.isSafeInteger(size) && !body.payload.subarray(length).some(Boolean);
  return isPadded ? { ...body, payload: body.payload.subarray(0, length) } : body;
}
