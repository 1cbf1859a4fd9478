import { quote } from '../../../base/refusal.ts';
import { ByteReader } from './byte-reader.ts';
import { badCollection, type CollectionItem } from './collection-item.ts';
import {
  BLOCK_BYTES,
  headerIn,
  linkTargetIn,
  type Overrides,
  pathIn,
  paxRecordsIn,
  type TarHeader,
  textIn,
} from './tar-header.ts';

const EXTENSION_BYTES_MAX = 64 * 1024;
/** PAX headers, Solaris's name for them, global PAX headers, GNU's long names and its volume label. */
const EXTENSION_TYPES = 'xXgLKV';
/** Links, devices, folders and FIFOs have no content, whatever their size says. */
const TYPES_WITHOUT_CONTENT = '123456';
const SPECIAL_TYPES: Record<string, string> = { 3: 'a device', 4: 'a device', 6: 'a FIFO' };

/**
 * Reads ustar, GNU and PAX archives. The library's own reader passes over damage in silence, and drops
 * the prefix of a name where the version is zeroed, as bee-js writes it.
 */
export async function* readTar(body: AsyncIterable<Buffer>): AsyncGenerator<CollectionItem> {
  const reader = new ByteReader(body[Symbol.asyncIterator](), (offset) =>
    badCollection(`the tar ends after ${offset} bytes, in the middle of a member`),
  );
  let overrides: Overrides = {};
  while (!(await reader.isAtEnd())) {
    const start = reader.offset;
    const block = await reader.read(BLOCK_BYTES);
    if (!block.some(Boolean)) return requireEnd(reader, overrides);
    const header = headerIn(block, start);
    const size = contentSizeOf(header, overrides, start);
    const end = reader.offset + Math.ceil(size / BLOCK_BYTES) * BLOCK_BYTES;
    if (EXTENSION_TYPES.includes(header.type)) {
      overrides = { ...overrides, ...overridesIn(header.type, await reader.read(size), start) };
    } else {
      yield memberOf(block, { ...header, size }, overrides, reader);
      overrides = {};
    }
    await reader.skipTo(end);
  }
  throw badCollection(`the tar ends after ${reader.offset} bytes, without its end mark`);
}

function contentSizeOf({ type, size }: TarHeader, overrides: Overrides, start: number): number {
  if (TYPES_WITHOUT_CONTENT.includes(type)) return 0;
  if (EXTENSION_TYPES.includes(type)) {
    if (size <= EXTENSION_BYTES_MAX) return size;
  } else if (overrides.size === undefined) {
    if (Number.isSafeInteger(size)) return size;
  } else if (/^\d{1,15}$/.test(overrides.size)) return Number(overrides.size);
  throw badCollection(`the header at byte ${start} has an impossible size`);
}

function overridesIn(type: string, bytes: Buffer, start: number): Overrides {
  if (type === 'V') return {};
  if (type === 'L') return { path: textIn(bytes) };
  if (type === 'K') return { linkpath: textIn(bytes) };
  const records = paxRecordsIn(bytes, start);
  if (type !== 'g' || Object.keys(records).length === 0) return records;
  throw badCollection(`the global PAX header at byte ${start} gives all members one name, link or size`);
}

function memberOf(
  block: Buffer,
  { type, size, mode }: TarHeader,
  overrides: Overrides,
  reader: ByteReader,
): CollectionItem {
  const path = overrides.path ?? pathIn(block);
  if (type === 'S' || overrides.isSparse)
    throw badCollection(`${quote(path, 300)} is a sparse file`, 'Pack it again without --sparse');
  if (type === '1' || type === '2') {
    const target = overrides.linkpath ?? linkTargetIn(block);
    return { path, mode, kind: type === '1' ? 'hardLink' : 'symbolicLink', target };
  }
  // In GNU's incremental archives, a folder has the type D.
  if (type === '5' || type === 'D') return { path, mode, kind: 'folder' };
  const what = SPECIAL_TYPES[type];
  if (what) return { path, kind: 'special', what };
  if (type !== '0' && type !== '7')
    throw badCollection(`${quote(path, 300)} has the tar type ${quote(type)}, which is not supported`);
  if (!path.endsWith('/')) return { path, mode, kind: 'file', content: reader.stream(size) };
  // The oldest archives mark a folder only by its slash.
  if (size === 0) return { path, mode, kind: 'folder' };
  throw badCollection(`${quote(path, 300)} is named like a folder, but has ${size} bytes of content`);
}

/** Only padding may follow the end mark. Anything else would be members that nobody reads. */
async function requireEnd(reader: ByteReader, overrides: Overrides): Promise<void> {
  const mark = reader.offset - BLOCK_BYTES;
  if (Object.keys(overrides).length > 0)
    throw badCollection(`the tar ends at byte ${mark}, between a member's extended header and the member`);
  for await (const piece of reader.streamRest()) {
    if (!piece.equals(Buffer.alloc(piece.length)))
      throw badCollection(
        `more follows the tar's end mark at byte ${mark}, as when archives are concatenated`,
        'Pack the files as one archive',
      );
  }
}
