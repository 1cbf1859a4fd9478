import { Refusal } from '../refusal.ts';
import { positionOf } from './characters.ts';

export type Encoding = 'utf-8' | 'utf-16le' | 'utf-16be';

/** Skep's text files begin with ASCII, so a zero byte gives UTF-16 away where no mark does. */
export function encodingOf(start: Uint8Array): Encoding {
  const isLittleEndian = (start[0] === 0xff && start[1] === 0xfe) || start[1] === 0;
  const isBigEndian = (start[0] === 0xfe && start[1] === 0xff) || start[0] === 0;
  return isLittleEndian ? 'utf-16le' : isBigEndian ? 'utf-16be' : 'utf-8';
}

/** Drops a byte-order mark, and refuses bytes that are not text. `what` starts the refusal's sentence. */
export function decodeText(bytes: Uint8Array, what = 'It'): string {
  const encoding = encodingOf(bytes);
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch (cause) {
    const where = encoding === 'utf-8' ? `: it has ${firstInvalidByte(bytes)}` : '';
    throw new Refusal('malformed', `${what} is neither UTF-8 nor UTF-16${where}. Save it as UTF-8.`, {
      cause,
    });
  }
}

/** Such as `the byte 0xE4 at line 2, column 5`, for bytes that are not valid UTF-8. */
function firstInvalidByte(bytes: Uint8Array): string {
  const text = new TextDecoder('utf-8', { ignoreBOM: true }).decode(bytes);
  const encoder = new TextEncoder();
  // A replacement character that the input really holds has its own three bytes there.
  let [offset, byteOffset] = [0, 0];
  for (const before of text.split('\ufffd')) {
    offset += before.length;
    byteOffset += encoder.encode(before).length;
    if (bytes[byteOffset] !== 0xef || bytes[byteOffset + 1] !== 0xbf || bytes[byteOffset + 2] !== 0xbd) break;
    [offset, byteOffset] = [offset + 1, byteOffset + 3];
  }
  return `the byte 0x${bytes[byteOffset]?.toString(16).toUpperCase()} at ${positionOf(text, offset)}`;
}

/** Half of a surrogate pair has no UTF-8 form, so encoding it would put U+FFFD in its place. */
export function hasLoneSurrogate(text: string): boolean {
  return /\p{Surrogate}/u.test(text);
}
