import { sha256 as portableSha256 } from '@noble/hashes/sha2.js';
import { keccak_256 } from '@noble/hashes/sha3.js';
import { nodeCrypto } from './native/platform.ts';
import { quote, Refusal } from './refusal.ts';

export type ByteSource = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

export const EMPTY: Buffer = Buffer.alloc(0);
export const ZERO_HASH: Buffer = Buffer.alloc(32);

/** A Buffer over the same memory. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

export function randomBytes(length: number): Buffer {
  return asBuffer(crypto.getRandomValues(new Uint8Array(length)));
}

export function hex(bytes: Buffer): string {
  return bytes.toString('hex');
}

export function hex0x(bytes: Buffer): string {
  return `0x${hex(bytes)}`;
}

/** The cheapest string that identifies these bytes in a Map or Set. */
export function mapKey(bytes: Buffer): string {
  return bytes.toString('latin1');
}

/** Takes hex in either case, with or without 0x. Null if it is not whole bytes of hex. */
export function tryParseHex(text: string): Buffer | null {
  const digits = text.trim().replace(/^0x/i, '');
  return digits.length % 2 === 0 && !/[^0-9a-f]/i.test(digits) ? Buffer.from(digits, 'hex') : null;
}

export function parseHex(text: string, length: number, what: string): Buffer {
  const bytes = tryParseHex(text);
  if (bytes?.length === length) return bytes;
  throw new Refusal('malformed', `Invalid ${what} ${quote(text)}: give ${length * 2} hexadecimal digits.`);
}

/** A 32-byte big-endian word, as the EVM stores numbers and addresses. */
export function word(value: bigint | number | Buffer): Buffer {
  const digits = Buffer.isBuffer(value) ? hex(value) : value.toString(16);
  return Buffer.from(digits.padStart(64, '0'), 'hex');
}

export function toBigInt(bigEndian: Buffer): bigint {
  return bigEndian.length === 0 ? 0n : BigInt(hex0x(bigEndian));
}

let keccakInto = (message: Uint8Array, digest: Buffer): void => digest.set(keccak_256(message));

/** Lets a node put the native Keccak in place, which importing this module must not load. */
export function useKeccak(faster: typeof keccakInto): void {
  keccakInto = faster;
}

export function keccak256(...parts: Uint8Array[]): Buffer {
  const digest = Buffer.allocUnsafe(32);
  keccakInto(parts.length === 1 ? (parts[0] as Uint8Array) : Buffer.concat(parts), digest);
  return digest;
}

export function sha256(...parts: Buffer[]): Buffer {
  const message = parts.length === 1 ? (parts[0] as Buffer) : Buffer.concat(parts);
  // A string result and a pooled Buffer cost half of what a Buffer of its own does.
  return nodeCrypto
    ? Buffer.from(nodeCrypto.hash('sha256', message, 'binary'), 'latin1')
    : asBuffer(portableSha256(message));
}

// Buffer's own methods for 64 bits go through several BigInts, which shows when done for each chunk.
const wide = new DataView(new ArrayBuffer(8));

export function writeUint64(into: Buffer, value: bigint, offset: number): void {
  wide.setBigUint64(0, value);
  for (let index = 0; index < 8; index++) into[offset + index] = wide.getUint8(index);
}

export function readUint64(from: Buffer, offset: number): bigint {
  for (let index = 0; index < 8; index++) wide.setUint8(index, from[offset + index] as number);
  return wide.getBigUint64(0);
}

/** A view of these bytes, or `earlier` if that is equal to them, which saves an object. */
export function viewOrSame(
  from: Buffer,
  offset: number,
  length: number,
  earlier: Buffer | undefined,
): Buffer {
  let same = 0;
  while (earlier && same < length && earlier[same] === from[offset + same]) same++;
  return earlier && same === length ? earlier : from.subarray(offset, offset + length);
}
