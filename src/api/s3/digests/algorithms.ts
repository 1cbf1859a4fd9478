import { createHash } from 'node:crypto';
import { crc32 } from 'node:zlib';
import type { IHasher } from 'hash-wasm';
import { createCRC32, createCRC64 } from 'hash-wasm';

export type DigestName = 'MD5' | 'SHA1' | 'SHA256' | CrcName;
export type CrcName = keyof typeof CRCS;

/** `digest` gives big-endian bytes, and is called once. */
export type Digest = { update(bytes: Uint8Array): unknown; digest(): Buffer };

/** The polynomials are in reflected form. Each CRC starts with all ones, and is inverted at the end. */
export const CRCS = {
  CRC32: { bytes: 4, polynomial: 0xedb88320n },
  CRC32C: { bytes: 4, polynomial: 0x82f63b78n },
  CRC64NVME: { bytes: 8, polynomial: 0x9a6c9329ac4bc9b5n },
} as const;

const SPARE_INSTANCES_MAX = 16;
/** Making an instance of WebAssembly costs more than the checksum of a small object. */
const spare: Record<'CRC32C' | 'CRC64NVME', IHasher[]> = { CRC32C: [], CRC64NVME: [] };

export function isCrc(name: string): name is CrcName {
  return Object.hasOwn(CRCS, name);
}

export async function createDigest(name: DigestName): Promise<Digest> {
  if (!isCrc(name)) return createHash(name);
  if (name === 'CRC32') return zlibCrc();
  const { polynomial } = CRCS[name];
  const hasher =
    spare[name].pop() ??
    (await (name === 'CRC32C' ? createCRC32(Number(polynomial)) : createCRC64(polynomial.toString(16))));
  hasher.init();
  return {
    update: (bytes) => hasher.update(bytes),
    digest() {
      const result = Buffer.from(hasher.digest('binary'));
      if (spare[name].length < SPARE_INSTANCES_MAX) spare[name].push(hasher);
      return result;
    },
  };
}

function zlibCrc(): Digest {
  let value = 0;
  return {
    update(bytes) {
      // For some empty buffers zlib starts over.
      if (bytes.length > 0) value = crc32(bytes, value);
    },
    digest: () => Buffer.from(value.toString(16).padStart(8, '0'), 'hex'),
  };
}
