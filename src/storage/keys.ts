import { type Codec, decode } from '../codec/codec.ts';
import type { RowSource } from './key-value.ts';

const registered = new Map<number, string>();

/** The first byte of a key names its index. This throws if another index has one of these bytes already. */
export function registerSpaces<const Spaces extends Record<string, number>>(spaces: Spaces): Spaces {
  for (const [name, byte] of Object.entries(spaces)) {
    const owner = registered.get(byte) ?? name;
    if (owner !== name) throw new Error(`The indexes ${owner} and ${name} share the key space ${byte}`);
    registered.set(byte, name);
  }
  return spaces;
}

export const NUMBER_BYTES = 6;
const NUMBER_MAX = 256 ** NUMBER_BYTES - 1;

/** Numbers take six big-endian bytes, so that keys sort by them. */
export function keyOf(space: number, ...parts: (Buffer | number)[]): Buffer {
  let length = 1;
  for (const part of parts) length += typeof part === 'number' ? NUMBER_BYTES : part.length;
  const key = Buffer.allocUnsafe(length);
  let offset = key.writeUInt8(space);
  for (const part of parts) {
    if (typeof part === 'number') {
      // A request may name any number, and one past all that can exist finds nothing.
      offset = key.writeUIntBE(Math.min(part, NUMBER_MAX), offset, NUMBER_BYTES);
    } else {
      key.set(part, offset);
      offset += part.length;
    }
  }
  return key;
}

export function numberBytes(value: number): Buffer {
  return keyOf(0, value).subarray(1);
}

/** The number with which a key or value ends. */
export function trailingNumber(bytes: Buffer): number {
  return bytes.readUIntBE(bytes.length - NUMBER_BYTES, NUMBER_BYTES);
}

export async function readRow<T>(rows: RowSource, key: Buffer, codec: Codec<T>): Promise<T | null> {
  const value = await rows.get(key);
  return value && decode(codec, value, 'row');
}
