import { hex } from '../../../base/bytes.ts';
import { quote } from '../../../base/refusal.ts';
import { MULTIPARTS, VAULTS } from '../../../cluster/protocol/vaults.ts';
import { isDeleteMarker, shownVersionId, sizeOfContent } from '../../../events/vaults.ts';
import { KEY_BYTES_MAX, parseVersionId } from '../../../formats/vaults/names.ts';
import type { ListingPage, ListingQuery } from '../../../projections/vaults/listing.ts';
import { LISTED_VERSIONS_MAX } from '../../../projections/vaults/listing.ts';
import type { Vault } from '../../../rules/ledger/vaults/directory.ts';
import type { Version } from '../../../rules/vaults/versions.ts';
import { typeOfChecksum } from '../body/checksums.ts';
import type { Call } from '../call.ts';
import { S3Error } from '../http/errors.ts';
import type { Answer } from '../http/reply.ts';
import { encodedPath } from '../http/target.ts';
import type { XmlChildren } from '../xml/writer.ts';
import { xmlResult } from '../xml/writer.ts';

/** What the four listings of a bucket share. `shown` gives a key as the answer is to have it. */
type Listing = { vault: Vault; query: ListingQuery; shown(text: string): string; echo: XmlChildren };

async function listingOf(
  call: Call,
  limitName: string,
  start: { after: string; id?: string | undefined },
): Promise<Listing> {
  const { request } = call;
  const vault = await call.vault();
  const encoding = request.parameter('encoding-type');
  if (encoding !== undefined && encoding !== 'url')
    throw new S3Error('InvalidArgument', `encoding-type is ${quote(encoding)}. Give url, or leave it out.`);
  const shown = encoding ? encodedPath : String;
  const [prefix = '', delimiter = ''] = [request.parameter('prefix'), request.parameter('delimiter')];
  if ([prefix, delimiter, start.after].some((text) => Buffer.byteLength(text) > KEY_BYTES_MAX))
    throw new S3Error(
      'InvalidArgument',
      `A prefix, a delimiter or a marker is longer than any key. Give at most ${KEY_BYTES_MAX} bytes.`,
    );
  if (start.id && !start.after)
    throw new S3Error(
      'InvalidArgument',
      'A marker for a version or an upload needs a key-marker. Give that too.',
    );
  const limit = Math.min(request.numberParameter(limitName) ?? LISTED_VERSIONS_MAX, LISTED_VERSIONS_MAX);
  return {
    vault,
    shown,
    query: {
      prefix,
      delimiter,
      limit,
      startAfter: start.after,
      startAfterId: start.id ? parseVersionId(start.id) : null,
      cursor: null,
      versions: false,
    },
    echo: { Prefix: shown(prefix), Delimiter: delimiter ? shown(delimiter) : null, EncodingType: encoding },
  };
}

/** Where the next page starts: after the later of the last key and the last common prefix. Null after the last page. */
function endOf<Item extends { key: string }>(
  items: readonly Item[],
  { prefixes, next }: { prefixes: string[]; next: Buffer | null },
): { key: string; item?: Item } | null {
  const [item, prefix = ''] = [items.at(-1), prefixes.at(-1)];
  if (!next) return null;
  return item && Buffer.from(item.key).compare(Buffer.from(prefix)) > 0
    ? { key: item.key, item }
    : { key: prefix };
}

function commonPrefixes({ shown }: Listing, { prefixes }: { prefixes: string[] }): XmlChildren {
  return { CommonPrefixes: prefixes.map((prefix) => ({ Prefix: shown(prefix) })) };
}

function contentXml(version: Version): XmlChildren {
  const { etag, checksum } = version.attributes;
  return {
    ETag: `"${etag}"`,
    ChecksumAlgorithm: checksum?.algorithm,
    ChecksumType: checksum && typeOfChecksum(checksum),
    Size: sizeOfContent(version),
    StorageClass: 'STANDARD',
  };
}

async function objectsOf(
  call: Call,
  listing: Listing,
  { withOwner }: { withOwner: boolean },
): Promise<{ page: ListingPage; xml: XmlChildren }> {
  const { vault, query, shown, echo } = listing;
  const page = await call.services.issuers.askVault(vault, VAULTS.list, query);
  const Owner = withOwner ? await call.ownerOf(vault) : null;
  const Contents = page.versions.map(({ version }) => ({
    Key: shown(version.key),
    LastModified: new Date(version.storedAt),
    ...contentXml(version),
    Owner,
  }));
  return {
    page,
    xml: {
      Name: vault.name,
      ...echo,
      MaxKeys: query.limit,
      IsTruncated: page.next !== null,
      Contents,
      ...commonPrefixes(listing, page),
    },
  };
}

export async function listObjects(call: Call): Promise<Answer> {
  const { request } = call;
  const type = request.parameter('list-type');
  if (type === '2') return listObjectsV2(call);
  if (type !== undefined && type !== '1')
    throw new S3Error('InvalidArgument', `list-type is ${quote(type)}. Give 2, or leave it out.`);
  const marker = request.parameter('marker') ?? '';
  const listing = await listingOf(call, 'max-keys', { after: marker });
  const { page, xml } = await objectsOf(call, listing, { withOwner: true });
  const end = endOf(
    page.versions.map(({ version }) => version),
    page,
  );
  return {
    xml: xmlResult('ListBucketResult', {
      Marker: listing.shown(marker),
      NextMarker: end && listing.shown(end.key),
      ...xml,
    }),
  };
}

async function listObjectsV2(call: Call): Promise<Answer> {
  const { request } = call;
  const [after, token] = [request.parameter('start-after'), request.parameter('continuation-token')];
  const listing = await listingOf(call, 'max-keys', { after: after ?? '' });
  const query = { ...listing.query, cursor: token ? cursorOf(token) : null };
  const { page, xml } = await objectsOf(
    call,
    { ...listing, query },
    { withOwner: request.parameter('fetch-owner')?.toLowerCase() === 'true' },
  );
  return {
    xml: xmlResult('ListBucketResult', {
      KeyCount: page.versions.length + page.prefixes.length,
      StartAfter: after && listing.shown(after),
      ContinuationToken: token,
      NextContinuationToken: page.next?.toString('base64url'),
      ...xml,
    }),
  };
}

/** A cursor is a whole key, which two zero bytes end, or a common prefix with 0xff after it. */
function cursorOf(token: string): Buffer {
  const cursor = Buffer.from(token, 'base64url');
  if (
    cursor.toString('base64url') === token &&
    cursor.length <= 2 * KEY_BYTES_MAX + 2 &&
    [0, 0xff].includes(cursor.at(-1) ?? 1)
  )
    return cursor;
  throw new S3Error(
    'InvalidArgument',
    'The continuation token is none that a listing gave. Send it as it came.',
  );
}

export async function listObjectVersions(call: Call): Promise<Answer> {
  const [after = '', id] = [
    call.request.parameter('key-marker'),
    call.request.parameter('version-id-marker'),
  ];
  const listing = await listingOf(call, 'max-keys', { after, id });
  const { vault, query, shown, echo } = listing;
  const page = await call.services.issuers.askVault(vault, VAULTS.list, { ...query, versions: true });
  const end = endOf(
    page.versions.map(({ version }) => version),
    page,
  );
  const Owner = await call.ownerOf(vault);
  // Versions and delete markers stand in one sequence, whose order tells clients which came last.
  const entries = page.versions.map(({ version, isLatest }) => {
    const common = {
      Key: shown(version.key),
      VersionId: shownVersionId(version),
      IsLatest: isLatest,
      LastModified: new Date(version.storedAt),
      Owner,
    };
    return isDeleteMarker(version)
      ? { DeleteMarker: common }
      : { Version: { ...common, ...contentXml(version) } };
  });
  const head = {
    Name: vault.name,
    ...echo,
    KeyMarker: shown(after),
    VersionIdMarker: id ?? '',
    NextKeyMarker: end && shown(end.key),
    NextVersionIdMarker: end?.item && shownVersionId(end.item),
    MaxKeys: query.limit,
    IsTruncated: end !== null,
  };
  return { xml: xmlResult('ListVersionsResult', [head, ...entries, commonPrefixes(listing, page)]) };
}

export async function listMultipartUploads(call: Call): Promise<Answer> {
  const [after = '', id] = [call.request.parameter('key-marker'), call.request.parameter('upload-id-marker')];
  // Unlike a version's, an upload's marker without a key is passed over by S3.
  const listing = await listingOf(call, 'max-uploads', { after, id: after && id });
  const { vault, query, shown, echo } = listing;
  const page = await call.services.issuers.askVault(vault, MULTIPARTS.list, query);
  const end = endOf(page.multiparts, page);
  const Owner = await call.ownerOf(vault);
  return {
    xml: xmlResult('ListMultipartUploadsResult', {
      Bucket: vault.name,
      ...echo,
      KeyMarker: shown(after),
      UploadIdMarker: id ?? '',
      NextKeyMarker: end && shown(end.key),
      NextUploadIdMarker: end?.item && hex(end.item.multipartId),
      MaxUploads: query.limit,
      IsTruncated: end !== null,
      Upload: page.multiparts.map(({ key, multipartId, startedAt }) => ({
        Key: shown(key),
        UploadId: hex(multipartId),
        Initiator: Owner,
        Owner,
        StorageClass: 'STANDARD',
        Initiated: new Date(startedAt),
      })),
      ...commonPrefixes(listing, page),
    }),
  };
}
