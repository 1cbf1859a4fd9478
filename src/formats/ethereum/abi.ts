import { keccak256, toBigInt, word } from '../../base/bytes.ts';

// The part of Solidity's ABI that Skep's contracts use. Old entries must decode alike for ever, so this
// does not follow a library's releases.

type AbiValues = {
  address: Buffer;
  bytes32: Buffer;
  bytes4: Buffer;
  bytes: Buffer;
  string: string;
  bool: boolean;
  uint8: number;
  uint256: bigint;
};

export type AbiType = keyof AbiValues;
export type AbiValue = AbiValues[AbiType];
export type AbiTuple<Types extends readonly AbiType[]> = {
  -readonly [Index in keyof Types]: AbiValues[Types[Index]];
};

const WORD = 32;

export function signatureHash(name: string, types: readonly AbiType[]): Buffer {
  return keccak256(Buffer.from(`${name}(${types.join(',')})`));
}

export function selectorOf(name: string, types: readonly AbiType[]): Buffer {
  return signatureHash(name, types).subarray(0, 4);
}

/** `textWordsMin` pads a shorter `string` or `bytes` to that many words. */
export function encodeAbi<const Types extends readonly AbiType[]>(
  types: Types,
  values: AbiTuple<Types>,
  textWordsMin = 0,
): Buffer {
  const tails: Buffer[] = [];
  let offset = types.length * WORD;
  const heads = types.map((type, index) => {
    const value = values[index] as AbiValue;
    if (type === 'bytes4') return Buffer.concat([value as Buffer], WORD);
    if (type !== 'bytes' && type !== 'string')
      return word(typeof value === 'boolean' ? Number(value) : (value as Buffer | bigint));
    const bytes = Buffer.from(value as string);
    const tail = Buffer.concat(
      [word(bytes.length), bytes],
      WORD + Math.max(textWordsMin, Math.ceil(bytes.length / WORD)) * WORD,
    );
    tails.push(tail);
    offset += tail.length;
    return word(offset - tail.length);
  });
  return Buffer.concat([...heads, ...tails]);
}

/** Null where Solidity 0.8 would revert: data that is too short, or a value with bits to spare set. */
export function decodeAbi<const Types extends readonly AbiType[]>(
  types: Types,
  data: Buffer,
): AbiTuple<Types> | null {
  if (data.length < types.length * WORD) return null;
  const values = types.map((type, index) =>
    decodeValue(type, data.subarray(index * WORD, (index + 1) * WORD), data),
  );
  return values.includes(null) ? null : (values as AbiTuple<Types>);
}

function decodeValue(type: AbiType, head: Buffer, data: Buffer): AbiValue | null {
  const number = toBigInt(head);
  switch (type) {
    case 'uint256':
      return number;
    case 'bytes32':
      return head;
    case 'address':
      return number >> 160n ? null : head.subarray(12);
    case 'uint8':
      return number >> 8n ? null : Number(number);
    case 'bool':
      return number >> 1n ? null : number === 1n;
    case 'bytes4':
      return BigInt.asUintN(224, number) ? null : head.subarray(0, 4);
    default: {
      const start = Number(number) + WORD;
      const end = start + Number(toBigInt(data.subarray(start - WORD, start)));
      if (end > data.length) return null;
      const bytes = data.subarray(start, end);
      if (type === 'bytes') return bytes;
      return Buffer.from(bytes.toString()).equals(bytes) ? bytes.toString() : null;
    }
  }
}

/** What `revert(reason)` returns. */
export function revertData(reason: string): Buffer {
  return Buffer.concat([selectorOf('Error', ['string']), encodeAbi(['string'], [reason])]);
}

export const OVERFLOW_PANIC: Buffer = Buffer.concat([selectorOf('Panic', ['uint256']), word(0x11)]);
