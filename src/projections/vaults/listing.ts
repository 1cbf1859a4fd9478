import { parseHex } from '../../base/bytes.ts';
import { collect } from '../../base/collections.ts';
import { orThrow } from '../../base/refusal.ts';
import type { Struct } from '../../codec/codec.ts';
import { blob, bool, decode, text, uintUpTo } from '../../codec/codec.ts';
import { list, optional, struct, withDefault } from '../../codec/composite.ts';
import { objectKey } from '../../events/vaults.ts';
import { KEY_BYTES_MAX, VERSION_ID_BYTES } from '../../formats/vaults/names.ts';
import { knownSequence, versionRecord } from '../../rules/vaults/versions.ts';
import type { KeyValueReader, Row } from '../../storage/key-value.ts';
import { keyOf, NUMBER_BYTES } from '../../storage/keys.ts';
import {
  escapedKey,
  listedMultipart,
  readSequence,
  storedVersionId,
  VAULT_SPACES,
  vaultKeys,
  wholeKey,
} from './rows.ts';

export const LISTED_VERSIONS_MAX = 1000;

/**
 * `cursor` is where an earlier page ended. It comes before `startAfter`. With `startAfterId`, the listing goes on
 * among the versions or uploads of that very key.
 */
export const listingQuery = {
  prefix: withDefault(objectKey, ''),
  delimiter: withDefault(objectKey, ''),
  startAfter: withDefault(objectKey, ''),
  startAfterId: optional(text(2 * VERSION_ID_BYTES)),
  cursor: optional(blob(2 * KEY_BYTES_MAX + 16)),
  versions: withDefault(bool, false),
  limit: withDefault(uintUpTo(LISTED_VERSIONS_MAX), LISTED_VERSIONS_MAX),
};

export const listingPage = {
  versions: list(struct({ version: versionRecord, isLatest: bool }), LISTED_VERSIONS_MAX),
  prefixes: list(objectKey, LISTED_VERSIONS_MAX),
  next: optional(blob(2 * KEY_BYTES_MAX + 16)),
};

export const multipartPage = {
  multiparts: list(listedMultipart, LISTED_VERSIONS_MAX),
  prefixes: listingPage.prefixes,
  next: listingPage.next,
};

export type ListingQuery = Struct<typeof listingQuery>;
export type ListingPage = Struct<typeof listingPage>;

/** No text in UTF-8 has this byte, so it sorts after all that begins with what stands before it. */
const PAST_ALL = Buffer.of(0xff);
/** A common prefix ends a scan, so scans start short and grow while they meet none. */
const FIRST_SCAN_ROWS = 8;

/** Rows whose keys are a space, an object's whole key, and something that tells the rows of one object apart. */
type Index<Item> = {
  space: Buffer;
  /** What follows the whole key of `startAfter` in the row after which the listing starts. */
  startAfter: Buffer;
  /** `isFirst` is true of the first row of its key. */
  read(row: Row, isFirst: (idBytes: number) => boolean): { key: string; item: Item };
};

/** One page of a vault, in the order of its keys' UTF-8 bytes. */
export async function listVault(
  store: KeyValueReader,
  vaultId: number,
  query: ListingQuery,
  bytesMax: number,
): Promise<ListingPage> {
  const { items, ...page } = await listIndex(store, query, bytesMax, {
    space: keyOf(query.versions ? VAULT_SPACES.version : VAULT_SPACES.object, vaultId),
    startAfter: await versionStartOf(store, vaultId, query),
    read({ value }, isFirst) {
      const version = decode(versionRecord, value, 'version');
      return { key: version.key, item: { version, isLatest: !query.versions || isFirst(NUMBER_BYTES) } };
    },
  });
  return { versions: items, ...page };
}

/** A version that was removed since the page before still has its place. */
async function versionStartOf(
  store: KeyValueReader,
  vaultId: number,
  { startAfter, startAfterId }: ListingQuery,
): Promise<Buffer> {
  if (startAfterId === null) return Buffer.alloc(NUMBER_BYTES + 1, 0xff);
  const found = await readSequence(store, vaultId, startAfter, storedVersionId(startAfterId));
  const sequence = orThrow(knownSequence(startAfter, startAfterId, found));
  return vaultKeys.version(vaultId, startAfter, sequence).subarray(-NUMBER_BYTES);
}

/** One page of a vault's open multipart uploads, by key and then by id. */
export async function listMultiparts(
  store: KeyValueReader,
  vaultId: number,
  query: ListingQuery,
  bytesMax: number,
): Promise<Struct<typeof multipartPage>> {
  const { startAfterId } = query;
  const space = keyOf(VAULT_SPACES.multipartByKey, vaultId);
  const { items, ...page } = await listIndex(store, query, bytesMax, {
    space,
    startAfter:
      startAfterId === null
        ? Buffer.alloc(VERSION_ID_BYTES + 1, 0xff)
        : parseHex(startAfterId, VERSION_ID_BYTES, 'id of an upload'),
    read({ value }) {
      const item = decode(listedMultipart, value, 'multipart');
      return { key: item.key, item };
    },
  });
  return { multiparts: items, ...page };
}

/** Keys and common prefixes share the limit. The cost follows the page, and not the vault. */
async function listIndex<Item>(
  store: KeyValueReader,
  { prefix, delimiter, startAfter, cursor, limit }: ListingQuery,
  bytesMax: number,
  index: Index<Item>,
): Promise<{ items: Item[]; prefixes: string[]; next: Buffer | null }> {
  const { space } = index;
  const page = { items: [] as Item[], prefixes: [] as string[], next: null };
  const [first, commonOfStart] = [escapedKey(prefix), commonPrefixOf(startAfter, prefix, delimiter)];
  // Every row that is listed sorts after this.
  let last =
    cursor ??
    (commonOfStart === null
      ? Buffer.concat([wholeKey(startAfter), index.startAfter])
      : pastAllUnder(commonOfStart));
  let room = { items: limit, bytes: bytesMax };
  for (let rows = delimiter ? FIRST_SCAN_ROWS : limit + 1; limit > 0; ) {
    const start = last.compare(first) < 0 ? first : Buffer.concat([last, Buffer.of(0)]);
    const scanned = await collect(
      store.scan({ prefix: space, start, limit: Math.min(rows, room.items + 1) }),
    );
    if (scanned.length === 0) break;
    rows *= 4;
    for (const row of scanned) {
      const position = row.key.subarray(space.length);
      const { key, item } = index.read(
        row,
        (idBytes) => !position.subarray(0, -idBytes).equals(last.subarray(0, -idBytes)),
      );
      if (!key.startsWith(prefix)) return page;
      if (room.items === 0 || (room.bytes < row.value.length && room.items < limit))
        return { ...page, next: last };
      room = { items: room.items - 1, bytes: room.bytes - row.value.length };
      const common = commonPrefixOf(key, prefix, delimiter);
      if (common !== null) {
        page.prefixes.push(common);
        [last, rows] = [pastAllUnder(common), FIRST_SCAN_ROWS];
        break;
      }
      page.items.push(item);
      last = position;
    }
  }
  return page;
}

/** The key up to the first delimiter after the prefix, or null if it has none. */
function commonPrefixOf(key: string, prefix: string, delimiter: string): string | null {
  const place = delimiter && key.startsWith(prefix) ? key.indexOf(delimiter, prefix.length) : -1;
  return place < 0 ? null : key.slice(0, place + delimiter.length);
}

function pastAllUnder(prefix: string): Buffer {
  return Buffer.concat([escapedKey(prefix), PAST_ALL]);
}
