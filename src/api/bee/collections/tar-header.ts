import { Header } from 'tar/header';
import { badCollection, nameIn } from './collection-item.ts';

export const BLOCK_BYTES = 512;

export type TarHeader = { type: string; size: number; mode: number };

/** What PAX records and GNU long names say of the member that follows them. */
export type Overrides = { path?: string; linkpath?: string; size?: string; isSparse?: true };

export function headerIn(block: Buffer, start: number): TarHeader {
  try {
    const { cksumValid, mode = 0 } = new Header(block);
    if (cksumValid) return { type: String.fromCharCode(block[156] || 0x30), size: sizeIn(block), mode };
  } catch {
    // A number in it is impossible.
  }
  throw badCollection(
    start === 0 && block[0] === 0x1f && block[1] === 0x8b
      ? 'it is compressed, and must be a plain tar'
      : `byte ${start} begins no valid tar header`,
  );
}

/**
 * In octal, or in binary after a first byte of 0x80. The library gives 0 if the name field ends in a
 * slash, which it also does when a file's long name was cut there.
 */
function sizeIn(block: Buffer): number {
  if (block[124] === 0x80) return Number.parseInt(block.toString('hex', 125, 136), 16);
  const [, digits] = /^[ \0]*([0-7]*)[ \0]*$/.exec(block.toString('latin1', 124, 136)) ?? [];
  return digits === undefined ? Number.NaN : Number.parseInt(digits || '0', 8);
}

export function pathIn(block: Buffer): string {
  const hasPrefix = block.toString('latin1', 257, 263) === 'ustar\0' && block[345] !== 0;
  const name = textIn(block.subarray(0, 100));
  return hasPrefix ? `${textIn(block.subarray(345, 500))}/${name}` : name;
}

export function linkTargetIn(block: Buffer): string {
  return textIn(block.subarray(157, 257));
}

export function textIn(field: Buffer): string {
  return nameIn(field.includes(0) ? field.subarray(0, field.indexOf(0)) : field);
}

/** Each record is `length key=value\n`, the length counting itself. An empty value overrides nothing. */
export function paxRecordsIn(bytes: Buffer, start: number): Overrides {
  const records: Overrides = {};
  for (let offset = 0; offset < bytes.length; ) {
    const [head = '', length, key = ''] =
      /^(\d{1,6}) ([^=]+)=/.exec(bytes.toString('latin1', offset, offset + 512)) ?? [];
    const end = offset + Number(length);
    if (!(end > offset + head.length) || bytes[end - 1] !== 0x0a)
      throw badCollection(`the PAX header at byte ${start} is malformed`);
    const value = bytes.subarray(offset + head.length, end - 1);
    if (key.startsWith('GNU.sparse.')) records.isSparse = true;
    if ((key === 'path' || key === 'linkpath' || key === 'size') && value.length > 0)
      records[key] = nameIn(value);
    offset = end;
  }
  return records;
}
