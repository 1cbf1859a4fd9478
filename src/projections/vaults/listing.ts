import { collect } from '../../base/collections.ts';
import type { Struct } from '../../codec/codec.ts';
import { blob, bool, decode, uintUpTo } from '../../codec/codec.ts';
import { list, optional, struct, withDefault } from '../../codec/composite.ts';
import { objectKey } from '../../events/vaults.ts';
import { KEY_BYTES_MAX } from '../../formats/vaults/names.ts';
import { versionRecord } from '../../rules/vaults/versions.ts';
import type { KeyValueReader } from '../../storage/key-value.ts';
import { keyOf, NUMBER_BYTES } from '../../storage/keys.ts';
import { escapedKey, VAULT_SPACES } from './rows.ts';

export const LISTED_VERSIONS_MAX = 1000;

/** `cursor` is where an earlier page ended. It comes before `startAfter`. */
export const listingQuery = {
  prefix: withDefault(objectKey, ''),
  delimiter: withDefault(objectKey, ''),
  startAfter: withDefault(objectKey, ''),
  cursor: optional(blob(2 * KEY_BYTES_MAX + 16)),
  versions: withDefault(bool, false),
  limit: withDefault(uintUpTo(LISTED_VERSIONS_MAX), LISTED_VERSIONS_MAX),
};

export const listingPage = {
  versions: list(struct({ version: versionRecord, isLatest: bool }), LISTED_VERSIONS_MAX),
  prefixes: list(objectKey, LISTED_VERSIONS_MAX),
  next: optional(blob(2 * KEY_BYTES_MAX + 16)),
};

export type ListingQuery = Struct<typeof listingQuery>;
export type ListingPage = Struct<typeof listingPage>;

/** No text in UTF-8 has this byte, so it sorts after all that begins with what stands before it. */
const PAST_ALL = Buffer.of(0xff);
/** A common prefix ends a scan, so scans start short and grow while they meet none. */
const FIRST_SCAN_ROWS = 8;

/**
 * One page of a vault, in the order of its keys' UTF-8 bytes. Keys and common prefixes share the limit. Its
 * cost follows the page, and not the vault.
 */
export async function listVault(
  store: KeyValueReader,
  vaultId: number,
  query: ListingQuery,
  bytesMax: number,
): Promise<ListingPage> {
  const { prefix, delimiter, startAfter, cursor, limit } = query;
  const space = keyOf(query.versions ? VAULT_SPACES.version : VAULT_SPACES.object, vaultId);
  const page: ListingPage = { versions: [], prefixes: [], next: null };
  const [first, commonOfStart] = [escapedKey(prefix), commonPrefixOf(startAfter, prefix, delimiter)];
  // Every row that is listed sorts after this.
  let last =
    cursor ??
    (commonOfStart === null
      ? Buffer.concat([escapedKey(startAfter), Buffer.of(0, 0), Buffer.alloc(NUMBER_BYTES, 0xff)])
      : pastAllUnder(commonOfStart));
  let room = { items: limit, bytes: bytesMax };

  for (let rows = delimiter ? FIRST_SCAN_ROWS : limit + 1; limit > 0; ) {
    const start = last.compare(first) < 0 ? first : Buffer.concat([last, Buffer.of(0)]);
    const scanned = await collect(
      store.scan({ prefix: space, start, limit: Math.min(rows, room.items + 1) }),
    );
    if (scanned.length === 0) break;
    rows *= 4;
    for (const { key, value } of scanned) {
      const version = decode(versionRecord, value, 'version');
      if (!version.key.startsWith(prefix)) return page;
      if (room.items === 0 || (room.bytes < value.length && room.items < limit))
        return { ...page, next: last };
      room = { items: room.items - 1, bytes: room.bytes - value.length };
      const common = commonPrefixOf(version.key, prefix, delimiter);
      if (common !== null) {
        page.prefixes.push(common);
        [last, rows] = [pastAllUnder(common), FIRST_SCAN_ROWS];
        break;
      }
      const position = key.subarray(space.length);
      const isOlder =
        query.versions && position.subarray(0, -NUMBER_BYTES).equals(last.subarray(0, -NUMBER_BYTES));
      page.versions.push({ version, isLatest: !isOlder });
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
