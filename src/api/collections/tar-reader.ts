import { Header } from 'tar/header';
import { collect } from '../../collections.ts';
import { type ByteSource, EMPTY } from '../../formats/bytes.ts';
import { Refusal } from '../../refusal.ts';

const BLOCK_BYTES = 512;
const EXTENSION_BYTES_MAX = 64 * 1024;

/** One member of a tar or multipart body. A file's content must be read before the next is asked for. */
export type CollectionItem = { path: string } & (
  | { kind: 'file'; content: ByteSource; contentType?: string; isExecutable?: boolean }
  | { kind: 'hardLink'; target: string; isExecutable: boolean }
  | { kind: 'symbolicLink'; target: string }
  | { kind: 'folder' }
);

export function badCollection(problem: string, cause?: unknown): Refusal {
  return new Refusal('invalid_collection', `The collection cannot be read: ${problem}. Pack it again.`, {
    cause,
  });
}

/** Reads exact amounts from pieces of any size. */
class ByteReader {
  offset = 0;
  private rest = EMPTY;

  constructor(private readonly pieces: AsyncIterator<Buffer>) {}

  async isAtEnd(): Promise<boolean> {
    while (this.rest.length === 0) {
      const { done, value } = await this.pieces.next();
      if (done) return true;
      this.rest = value;
    }
    return false;
  }

  async *stream(length: number): AsyncGenerator<Buffer> {
    for (const end = this.offset + length; this.offset < end; ) {
      if (await this.isAtEnd())
        throw badCollection(`the tar ends after ${this.offset} bytes, in the middle of a member`);
      const piece = this.rest.subarray(0, end - this.offset);
      this.rest = this.rest.subarray(piece.length);
      this.offset += piece.length;
      yield piece;
    }
  }

  async read(length: number): Promise<Buffer> {
    return Buffer.concat(await collect(this.stream(length)));
  }

  async skipRest(): Promise<void> {
    while (!(await this.isAtEnd())) this.rest = EMPTY;
  }

  async skipTo(offset: number): Promise<void> {
    for await (const _ of this.stream(offset - this.offset));
  }
}

/**
 * Reads ustar, GNU and PAX archives. The library's own reader passes over damage in silence, and drops
 * the prefix of a name where the version is zeroed, as bee-js writes it.
 */
export async function* readTar(body: AsyncIterable<Buffer>): AsyncGenerator<CollectionItem> {
  const reader = new ByteReader(body[Symbol.asyncIterator]());
  let extended: Record<string, string> = {};
  while (!(await reader.isAtEnd())) {
    const start = reader.offset;
    const block = await reader.read(BLOCK_BYTES);
    if (!block.some(Boolean)) return reader.skipRest();
    const { typeKey, size: plainSize = 0, mode = 0 } = headerIn(block, start);
    const isExtension = 'xgLK'.includes(typeKey);
    const size = isExtension ? plainSize : '1256'.includes(typeKey) ? 0 : Number(extended.size ?? plainSize);
    if (!Number.isSafeInteger(size) || size < 0 || (isExtension && size > EXTENSION_BYTES_MAX))
      throw badCollection(`the header at byte ${start} has an impossible size`);
    const end = reader.offset + Math.ceil(size / BLOCK_BYTES) * BLOCK_BYTES;

    if (typeKey === 'x') extended = { ...extended, ...paxRecordsIn(await reader.read(size), start) };
    else if (typeKey === 'L' || typeKey === 'K')
      extended[typeKey === 'L' ? 'path' : 'linkpath'] = textIn(await reader.read(size), start);
    else if (typeKey !== 'g') {
      if (typeKey === 'S' || Object.keys(extended).some((key) => key.startsWith('GNU.sparse')))
        throw badCollection('it has a sparse file, which must be packed without --sparse');
      const hasPrefix = block.toString('latin1', 257, 263) === 'ustar\0' && block[345] !== 0;
      const path =
        extended.path ??
        `${hasPrefix ? `${textIn(block.subarray(345, 500), start)}/` : ''}${textIn(block.subarray(0, 100), start)}`;
      const [target, isExecutable] = [
        extended.linkpath ?? textIn(block.subarray(157, 257), start),
        (mode & 0o100) !== 0,
      ];
      extended = {};
      if (typeKey === '5' || path.endsWith('/')) yield { path, kind: 'folder' };
      else if (typeKey === '1') yield { path, kind: 'hardLink', target, isExecutable };
      else if (typeKey === '2') yield { path, kind: 'symbolicLink', target };
      else if (typeKey === '0' || typeKey === '7')
        yield { path, kind: 'file', content: reader.stream(size), isExecutable };
    }
    await reader.skipTo(end);
  }
  throw badCollection(`the tar ends after ${reader.offset} bytes, without its end mark`);
}

function headerIn(
  block: Buffer,
  start: number,
): { typeKey: string; size?: number | undefined; mode?: number | undefined } {
  try {
    const { cksumValid, size, mode } = new Header(block);
    if (cksumValid) return { typeKey: String.fromCharCode(block[156] || 0x30), size, mode };
  } catch {
    // A number in it is impossible.
  }
  throw badCollection(
    start === 0 && block[0] === 0x1f && block[1] === 0x8b
      ? 'it is compressed, and must be a plain tar'
      : `byte ${start} begins no valid tar header`,
  );
}

const utf8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

function textIn(field: Buffer, start: number): string {
  try {
    return utf8.decode(field.includes(0) ? field.subarray(0, field.indexOf(0)) : field);
  } catch (cause) {
    throw badCollection(`a name in the header at byte ${start} is not UTF-8`, cause);
  }
}

/** Each is `length key=value\n`, the length counting itself. */
function paxRecordsIn(bytes: Buffer, start: number): Record<string, string> {
  const records: Record<string, string> = {};
  for (let offset = 0; offset < bytes.length; ) {
    const [head = '', length, key = ''] =
      /^(\d{1,6}) ([^=]+)=/.exec(bytes.toString('latin1', offset, offset + 512)) ?? [];
    const end = offset + Number(length);
    if (!(end > offset + head.length) || bytes[end - 1] !== 0x0a)
      throw badCollection(`the PAX header at byte ${start} is malformed`);
    if (/^(path|linkpath|size|GNU\.sparse\.\w{1,20})$/.test(key))
      records[key] = textIn(bytes.subarray(offset + head.length, end - 1), start);
    offset = end;
  }
  return records;
}
