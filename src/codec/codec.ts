import { hex, hex0x, toBigInt, tryParseHex } from '../base/bytes.ts';
import { hasLoneSurrogate } from '../base/text/encodings.ts';
import { DecodeError, type RlpItem, RlpReader, writeRlp } from './rlp.ts';

export type Json = null | boolean | number | string | Json[] | { [key: string]: Json };

/** One description of a value, from which its type, its RLP form and its JSON form all derive. */
export interface Codec<T> {
  /** As a field, it has this name in JSON. */
  readonly jsonName?: string;
  toRlp(value: T): RlpItem;
  read(reader: RlpReader): T;
  toJson(value: T): Json;
  fromJson(json: unknown): T;
}

export type Value<C> = C extends Codec<infer T> ? T : never;
export type Fields = Record<string, Codec<unknown>>;
export type Struct<F> = { [Name in keyof F]: Value<F[Name]> };

export function encode<T>(codec: Codec<T>, value: T): Buffer {
  return writeRlp(codec.toRlp(value));
}

/** `name` heads the field path in errors. The result's buffers are views of `encoded`. */
export function decode<T>(codec: Codec<T>, encoded: Buffer, name: string): T {
  return inField(name, () => {
    const reader = new RlpReader(encoded);
    const value = codec.read(reader);
    reader.end();
    return value;
  });
}

export function decodeJson<T>(codec: Codec<T>, json: unknown, name: string): T {
  return inField(name, () => codec.fromJson(json));
}

export function inField<T>(step: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw DecodeError.within(step, error);
  }
}

export function demand(condition: boolean, problem: string): asserts condition {
  if (!condition) throw new DecodeError(problem);
}

function byteString(lengthMin: number, lengthMax: number, show: (bytes: Buffer) => string): Codec<Buffer> {
  const checked = (value: Buffer): Buffer => {
    if (value.length >= lengthMin && value.length <= lengthMax) return value;
    const wanted = lengthMin === lengthMax ? lengthMax : `at most ${lengthMax}`;
    throw new DecodeError(`must have ${wanted} bytes, not ${value.length}`);
  };
  return {
    toRlp: checked,
    read: (reader) => checked(reader.string()),
    toJson: show,
    fromJson(json) {
      const value = typeof json === 'string' ? tryParseHex(json) : null;
      demand(value !== null, 'must be a hexadecimal string');
      return checked(value);
    },
  };
}

export const bytes = (length: number): Codec<Buffer> => byteString(length, length, hex);
export const blob = (lengthMax: number): Codec<Buffer> => byteString(0, lengthMax, hex);
/** Bytes that Ethereum tools show with 0x. */
export const prefixedBytes = (length: number): Codec<Buffer> => byteString(length, length, hex0x);

export const prefixedBlob = (lengthMax: number): Codec<Buffer> => byteString(0, lengthMax, hex0x);

/** Bytes that JSON shows in base64. */
export function base64Blob(lengthMax: number): Codec<Buffer> {
  const raw = blob(lengthMax);
  return {
    ...raw,
    toJson: (value) => value.toString('base64'),
    fromJson(json) {
      const value = Buffer.from(typeof json === 'string' ? json : '', 'base64');
      const canonical = value.toString('base64');
      demand(json === canonical || json === canonical.replace(/=+$/, ''), 'must be a string in base64');
      return raw.toRlp(value) as Buffer;
    },
  };
}

export const hash32 = bytes(32);
export const account = prefixedBytes(20);
export const signature = prefixedBytes(65);

function readInteger(reader: RlpReader, lengthMax: number): Buffer {
  const digits = reader.string();
  demand(digits[0] !== 0, 'is not canonical: the number has a leading zero');
  demand(digits.length <= lengthMax, 'is too large');
  return digits;
}

export function uintUpTo(max: number): Codec<number> {
  const checked = (value: unknown): number => {
    if (typeof value === 'number' && Number.isInteger(value) && value >= 0 && value <= max) return value;
    throw new DecodeError(`must be a whole number from 0 to ${max}`);
  };
  return {
    toRlp: checked,
    read: (reader) =>
      checked(reader.smallNumber() ?? readInteger(reader, 7).reduce((sum, digit) => sum * 256 + digit, 0)),
    toJson: (value) => value,
    fromJson: checked,
  };
}

export const uint = uintUpTo(Number.MAX_SAFE_INTEGER);

/** In JSON a decimal string, so that no amount passes through a float. */
function bigUint(bits: number): Codec<bigint> {
  const checked = (value: bigint): bigint => {
    demand(BigInt.asUintN(bits, value) === value, `must fit ${bits} unsigned bits`);
    return value;
  };
  return {
    toRlp: checked,
    read: (reader) => toBigInt(readInteger(reader, bits / 8)),
    toJson: (value) => value.toString(),
    fromJson(json) {
      demand(typeof json === 'string' && /^\d{1,78}$/.test(json), 'must be a string of decimal digits');
      return checked(BigInt(json));
    },
  };
}

export const uint64 = bigUint(64);
export const uint256 = bigUint(256);

const bit = uintUpTo(1);

export const bool: Codec<boolean> = {
  toRlp: (value) => Number(value),
  read: (reader) => bit.read(reader) === 1,
  toJson: (value) => value,
  fromJson(json) {
    demand(typeof json === 'boolean', 'must be true or false');
    return json;
  },
};

export function text(bytesMax: number): Codec<string> {
  const raw = blob(bytesMax);
  return {
    toRlp: (value) => raw.toRlp(Buffer.from(value)),
    read(reader) {
      const encoded = raw.read(reader);
      const value = encoded.toString();
      demand(!value.includes('\ufffd') || Buffer.from(value).equals(encoded), 'is not UTF-8');
      return value;
    },
    toJson: (value) => value,
    fromJson(json) {
      demand(typeof json === 'string', 'must be a string');
      demand(!hasLoneSurrogate(json), 'has half of a surrogate pair, which is no character');
      demand(Buffer.byteLength(json) <= bytesMax, `must have at most ${bytesMax} bytes`);
      return json;
    },
  };
}

/** Stored as the name's position, so add new names at the end. */
export function oneOf<const Name extends string>(...names: Name[]): Codec<Name> {
  const checked = (value: unknown): Name => {
    if (names.includes(value as Name)) return value as Name;
    throw new DecodeError(`must be one of ${names.join(', ')}`);
  };
  return {
    toRlp: (value) => names.indexOf(value),
    read: (reader) => checked(names[uint.read(reader)]),
    toJson: (value) => value,
    fromJson: checked,
  };
}
