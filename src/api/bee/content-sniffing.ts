import { BINARY } from '../http/requests.ts';

// The type of content that has none, by the patterns of https://mimesniff.spec.whatwg.org/. The names are those
// of Go's library, because Bee stores them in manifests and they thus decide references.

export const SNIFFED_BYTES = 512;

const HTML_TAGS = '!DOCTYPE HTML|HTML|HEAD|SCRIPT|IFRAME|H1|DIV|FONT|TABLE|A|STYLE|TITLE|B|BODY|BR|P|!--';
const MARKUP: [pattern: RegExp, type: string][] = [
  [new RegExp(`^[\\t\\n\\f\\r ]*<(${HTML_TAGS})[ >]`, 'i'), 'text/html; charset=utf-8'],
  [/^[\t\n\f\r ]*<\?xml/, 'text/xml; charset=utf-8'],
];

/** How a file begins, in Latin-1. A question mark stands for any byte. */
const SIGNATURES: [start: string, type: string][] = [
  ['%PDF-', 'application/pdf'],
  ['%!PS-Adobe-', 'application/postscript'],
  ['\xfe\xff??', 'text/plain; charset=utf-16be'],
  ['\xff\xfe??', 'text/plain; charset=utf-16le'],
  ['\xef\xbb\xbf?', 'text/plain; charset=utf-8'],
  ['\0\0\x01\0', 'image/x-icon'],
  ['\0\0\x02\0', 'image/x-icon'],
  ['BM', 'image/bmp'],
  ['GIF87a', 'image/gif'],
  ['GIF89a', 'image/gif'],
  ['RIFF????WEBPVP', 'image/webp'],
  ['\x89PNG\r\n\x1a\n', 'image/png'],
  ['\xff\xd8\xff', 'image/jpeg'],
  ['FORM????AIFF', 'audio/aiff'],
  ['ID3', 'audio/mpeg'],
  ['OggS\0', 'application/ogg'],
  ['MThd\0\0\0\x06', 'audio/midi'],
  ['RIFF????AVI ', 'video/avi'],
  ['RIFF????WAVE', 'audio/wave'],
  ['\x1a\x45\xdf\xa3', 'video/webm'],
  [`${'?'.repeat(34)}LP`, 'application/vnd.ms-fontobject'],
  ['\0\x01\0\0', 'font/ttf'],
  ['OTTO', 'font/otf'],
  ['ttcf', 'font/collection'],
  ['wOFF', 'font/woff'],
  ['wOF2', 'font/woff2'],
  ['\x1f\x8b\x08', 'application/x-gzip'],
  ['PK\x03\x04', 'application/zip'],
  ['Rar!\x1a\x07\0', 'application/x-rar-compressed'],
  ['Rar!\x1a\x07\x01\0', 'application/x-rar-compressed'],
  ['\0asm', 'application/wasm'],
];

/** Tab, line feed, form feed, carriage return and escape. */
const CONTROLS_IN_TEXT = [0x09, 0x0a, 0x0c, 0x0d, 0x1b];

/** Only the first `SNIFFED_BYTES` count. */
export function sniffType(content: Buffer): string {
  const head = content.subarray(0, SNIFFED_BYTES);
  const text = head.toString('latin1');
  const begins = (start: string): boolean =>
    text.length >= start.length && [...start].every((byte, index) => byte === '?' || byte === text[index]);
  const [, type] =
    MARKUP.find(([pattern]) => pattern.test(text)) ?? SIGNATURES.find(([start]) => begins(start)) ?? [];
  if (isMp4(head)) return 'video/mp4';
  if (type) return type;
  const isText = head.every((byte) => byte >= 0x20 || CONTROLS_IN_TEXT.includes(byte));
  return isText ? 'text/plain; charset=utf-8' : BINARY;
}

/** The first box lists brands, with a version after the first of them. */
function isMp4(head: Buffer): boolean {
  if (head.length < 12 || head.toString('latin1', 4, 8) !== 'ftyp') return false;
  const boxBytes = head.readUInt32BE();
  if (boxBytes > head.length || boxBytes % 4 !== 0) return false;
  for (let start = 8; start < boxBytes; start += 4)
    if (start !== 12 && head.toString('latin1', start, start + 3) === 'mp4') return true;
  return false;
}

/** Passes a body on unchanged. Once that has been read, `type` gives what its first bytes were. */
export function sniffing(body: AsyncIterable<Buffer>): { body: AsyncIterable<Buffer>; type(): string } {
  const head = Buffer.alloc(SNIFFED_BYTES);
  let length = 0;
  async function* watched(): AsyncGenerator<Buffer> {
    for await (const piece of body) {
      if (length < SNIFFED_BYTES) length += piece.copy(head, length);
      yield piece;
    }
  }
  return { body: watched(), type: () => sniffType(head.subarray(0, length)) };
}
