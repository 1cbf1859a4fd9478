import { toBigInt, word } from '../../../base/bytes.ts';
import { memoized } from '../../../base/collections.ts';
import type { CrcName } from './algorithms.ts';
import { CRCS } from './algorithms.ts';

// The CRC of joined parts follows from their CRCs and sizes, so that completing an upload reads no bytes.

/** A CRC is a remainder of polynomials over GF(2). Appending n bytes multiplies it by x^(8n). */
export function joinCrcs(name: CrcName, parts: readonly { crc: Buffer; size: number }[]): Buffer {
  const { bytes, polynomial } = CRCS[name];
  // In reflected form the highest bit stands for x^0.
  const one = 1n << BigInt(8 * bytes - 1);
  const times = (left: bigint, right: bigint): bigint => {
    let product = 0n;
    for (let [bit, shifted] = [one, right]; bit > 0n; bit >>= 1n) {
      if (left & bit) product ^= shifted;
      shifted = shifted & 1n ? (shifted >> 1n) ^ polynomial : shifted >> 1n;
    }
    return product;
  };
  const powers = new Map<number, bigint>([
    [0, one],
    [1, one >> 8n],
  ]);
  const shiftBy = (size: number): bigint =>
    memoized(powers, size, () => {
      const half = shiftBy(Math.floor(size / 2));
      return size % 2 === 0 ? times(half, half) : times(times(half, half), shiftBy(1));
    });
  const joined = parts.reduce((sum, { crc, size }) => times(shiftBy(size), sum) ^ toBigInt(crc), 0n);
  return word(joined).subarray(-bytes);
}
