import { hex, mapKey, parseHex, tryParseHex } from '../../base/bytes.ts';
import { BytesMap } from '../../base/bytes-map.ts';
import { Refusal } from '../../base/refusal.ts';

export const ADDRESS_BYTES = 32;
export const SPAN_BYTES = 8;
export const PAYLOAD_BYTES_MAX = 4096;
export const CHUNK_BYTES_MAX = SPAN_BYTES + PAYLOAD_BYTES_MAX;
export const FULL_SPAN = BigInt(PAYLOAD_BYTES_MAX);
export const BRANCHES = PAYLOAD_BYTES_MAX / ADDRESS_BYTES;
export const PROXIMITY_MAX = 31;

/** `span` is the number of file bytes under this chunk. */
export type ChunkBody = { span: bigint; payload: Buffer };
export type Chunk = ChunkBody & { address: Buffer };

export function parseChunkBody(bytes: Buffer): ChunkBody {
  if (bytes.length < SPAN_BYTES || bytes.length > CHUNK_BYTES_MAX) {
    throw new Refusal(
      'invalid_chunk',
      `A chunk is an 8-byte span and up to 4,096 bytes, but this one has ${bytes.length} in all. ` +
        'Send files to /bytes.',
    );
  }
  return { span: bytes.readBigUInt64LE(0), payload: bytes.subarray(SPAN_BYTES) };
}

export function serializeChunkBody({ span, payload }: ChunkBody): Buffer {
  const bytes = Buffer.allocUnsafe(SPAN_BYTES + payload.length);
  bytes.writeBigUInt64LE(span);
  bytes.set(payload, SPAN_BYTES);
  return bytes;
}

/** The number of leading bits that two addresses share, at most 31. */
export function proximity(one: Buffer, other: Buffer): number {
  return Math.min(Math.clz32(one.readUInt32BE(0) ^ other.readUInt32BE(0)), PROXIMITY_MAX);
}

/** Keeps the first item for each address. */
export function distinctByAddress<T extends { address: Buffer }>(items: readonly T[]): T[] {
  if (areDistinct(items.map(({ address }) => address))) return [...items];
  const seen = new BytesMap<null>();
  return items.filter(({ address }) => seen.set(address, null));
}

/** A small integer is the cheapest key for a Map or Set. Two addresses seldom share one. */
export function shortKey(address: Buffer): number {
  return address.readInt32BE(4) >> 1;
}

export function areDistinct(addresses: readonly Buffer[]): boolean {
  return (
    new Set(addresses.map(shortKey)).size === addresses.length ||
    new Set(addresses.map(mapKey)).size === addresses.length
  );
}

/** An address, or for encrypted content an address and then its key. */
export function parseReference(text: string): Buffer {
  const bytes = tryParseHex(text);
  return bytes?.length === 2 * ADDRESS_BYTES ? bytes : parseHex(text, ADDRESS_BYTES, 'reference');
}

export function chunkMissing(address: Buffer, isLost: boolean): Refusal {
  return isLost
    ? new Refusal(
        'chunk_damaged',
        `Chunk ${hex(address)} is damaged, and no member has a good copy. Upload it again.`,
      )
    : new Refusal(
        'not_found',
        `Chunk ${hex(address)} was not found. Check the reference. Its file may also have been removed or erased, or its batch may have expired.`,
      );
}

export function chunkOutOfReach(address: Buffer): Refusal {
  return new Refusal(
    'unavailable',
    `Chunk ${hex(address)} is out of reach: its replicas do not answer. Try again later.`,
  );
}

/** A reference without its key. */
export function addressIn(reference: Buffer): Buffer {
  return reference.length === ADDRESS_BYTES ? reference : reference.subarray(0, ADDRESS_BYTES);
}

/** A reference, and after a slash perhaps a path in its manifest. */
export function parseLocation(text: string): { reference: Buffer; path: string } {
  const [reference = '', ...path] = text.split('/');
  return { reference: parseReference(reference), path: path.join('/') };
}

/**
 * Sums of chunks over GF(2^8), end to end: one of 4,104 bytes for each row of `weights`, which has a weight
 * for each body. A body counts as its span and its payload, padded with zeros.
 */
export type Combine = (weights: Buffer, bodies: readonly ChunkBody[]) => Promise<Buffer>;

/** Gives chunk bodies their addresses: Keccak-256 of the span and the payload's binary Merkle root. */
export interface Hasher {
  readonly name: 'native' | 'wasm';
  /** Hashes computed at once. */
  readonly lanes: number;
  hash(bodies: readonly ChunkBody[]): Promise<Chunk[]>;
  /** Erasure coding in native code. Without it, the portable code does the work. */
  readonly combine?: Combine | undefined;
}
