import { keccak256, toBigInt, word } from '../../base/bytes.ts';

// Where Solidity keeps things, so that the state trie reads like a contract's storage.

export function mappingSlot(base: Buffer, key: Buffer): Buffer {
  return keccak256(word(key), base);
}

/** The slots and values of a `bytes` or `string`: short ones share a word with their length. */
export function bytesLayout(slot: Buffer, bytes: Buffer): [slot: Buffer, value: Buffer][] {
  if (bytes.length < 32)
    return [[slot, Buffer.concat([Buffer.concat([bytes], 31), Buffer.of(bytes.length * 2)])]];
  const first = toBigInt(keccak256(slot));
  const words = Array.from({ length: Math.ceil(bytes.length / 32) }, (_, index): [Buffer, Buffer] => [
    word(BigInt.asUintN(256, first + BigInt(index))),
    Buffer.concat([bytes.subarray(index * 32)], 32),
  ]);
  return [[slot, word(bytes.length * 2 + 1)], ...words];
}

/** The reverse of `bytesLayout`. */
export async function readBytesAt(slot: Buffer, read: (slot: Buffer) => Promise<bigint>): Promise<Buffer> {
  const head = await read(slot);
  if (head % 2n === 0n) return word(head).subarray(0, Number(head % 256n) / 2);
  const length = Number(head / 2n);
  const words: Buffer[] = [];
  for (const [key] of bytesLayout(slot, Buffer.alloc(length)).slice(1)) words.push(word(await read(key)));
  return Buffer.concat(words, length);
}

/** Numbers of these widths in bytes, side by side in one word with the first one lowest, as in Solidity. */
export function packedWord<Name extends string>(
  widths: Record<Name, number>,
): { pack(values: Record<Name, number>): bigint; unpack(packed: bigint): Record<Name, number> } {
  let bits = 0;
  const fields = (Object.entries(widths) as [Name, number][]).map(([name, width]) => {
    bits += width * 8;
    return { name, size: width * 8, shift: BigInt(bits - width * 8) };
  });
  return {
    pack: (values) =>
      fields.reduce((packed, { name, shift }) => packed | (BigInt(values[name]) << shift), 0n),
    unpack: (packed) =>
      Object.fromEntries(
        fields.map(({ name, size, shift }) => [name, Number(BigInt.asUintN(size, packed >> shift))]),
      ) as Record<Name, number>,
  };
}
