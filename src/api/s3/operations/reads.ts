import { orThrow, quote } from '../../../base/refusal.ts';
import { counted } from '../../../base/text/quantities.ts';
import { sizeOfContent } from '../../../events/vaults.ts';
import { openVersion, partsOf } from '../../../node/vaults/objects.ts';
import type { ByteRange } from '../../../proofs/file-range.ts';
import type { Vault } from '../../../rules/ledger/vaults/directory.ts';
import { checkPartNumber } from '../../../rules/vaults/multipart.ts';
import type { Version } from '../../../rules/vaults/versions.ts';
import { beginLargeAnswer } from '../../http/large-answers.ts';
import { checksumHeaders, checksumXml } from '../body/checksums.ts';
import type { Call } from '../call.ts';
import type { HeaderValues } from '../http/errors.ts';
import { S3Error } from '../http/errors.ts';
import type { Answer } from '../http/reply.ts';
import type { S3Request } from '../http/request.ts';
import { lastModified, objectHeaders, referenceHeaders, versionHeader } from '../objects/headers.ts';
import { isModified, requestedVersion } from '../objects/lookup.ts';
import type { XmlChildren } from '../xml/writer.ts';
import { xmlResult } from '../xml/writer.ts';

const SMALL_BYTES_MAX = 64 * 1024;
/** Downloads read less far ahead as there are more of them. */
const BYTES_AHEAD_IN_ALL = 8 * 1024 * 1024;
export const LISTED_PARTS_MAX = 1000;

/** The bytes that a read is for, with the headers that differ from those of the whole object. */
type Selection = ByteRange & { isPartial: boolean; headers: HeaderValues };

/** It answers HeadObject too. */
export async function getObject(call: Call): Promise<Answer> {
  const { request, reply, services } = call;
  const { vault, version } = await requestedVersion(call);
  const whole = await objectHeaders(call, vault, version);
  if (!isModified(request, version)) {
    const { ETag, Expires, 'Cache-Control': caching } = whole;
    return {
      status: 304,
      headers: {
        ETag,
        Expires,
        'Cache-Control': caching,
        ...lastModified(version),
        ...versionHeader(vault, version),
      },
    };
  }
  const { start, end, isPartial, headers: own } = await select(call, vault, version);
  const range = isPartial ? `bytes ${start}-${end - 1}/${sizeOfContent(version)}` : null;
  const answer = {
    status: isPartial ? 206 : 200,
    headers: { ...whole, ...own, 'Content-Range': range, 'Content-Length': end - start },
  };
  if (request.method === 'HEAD' || start === end) return answer;
  const rivals = end - start > SMALL_BYTES_MAX ? beginLargeAnswer(reply) : 1;
  const file = openVersion(services, vault, version, services.rebuilder.fetcher({ cache: true }));
  return {
    ...answer,
    content: file.read(start, end, Math.max(SMALL_BYTES_MAX, BYTES_AHEAD_IN_ALL / rivals)),
  };
}

async function select({ request, services }: Call, vault: Vault, version: Version): Promise<Selection> {
  const { checksum } = version.attributes;
  const [size, number] = [sizeOfContent(version), request.numberParameter('partNumber')];
  const wantsChecksum = request.header('x-amz-checksum-mode')?.toUpperCase() === 'ENABLED';
  if (number === undefined) {
    const range = rangeOf(request, version);
    // Clients hold whatever they get against the checksum, so a part of the object must not carry the whole's.
    return {
      start: 0,
      end: size,
      ...range,
      isPartial: range !== null,
      headers: wantsChecksum && !range ? checksumHeaders(checksum, checksum) : {},
    };
  }
  if (request.header('range') !== undefined)
    throw new S3Error('InvalidRequest', 'The request has both a Range and a partNumber. Give one.');
  orThrow(checkPartNumber(number));
  const { value: part } = await partsOf(services, vault, version, { from: number - 1, pageSize: 1 }).next();
  if (!part)
    throw new S3Error(
      'InvalidPart',
      `There is no part ${number}: the object has ${counted(version.partList?.count ?? 1, 'part')}.`,
    );
  const { file, offset } = part;
  return {
    start: offset,
    end: offset + file.size,
    isPartial: file.size > 0,
    headers: {
      ...referenceHeaders(services, { ...version, file }),
      'x-amz-mp-parts-count': version.partList?.count,
      ...(wantsChecksum && checksumHeaders(part.checksum, checksum)),
    },
  };
}

/** Null for the whole object, which is also S3's answer to several ranges, and to one that it cannot read. */
function rangeOf(request: S3Request, version: Version): ByteRange | null {
  const [written = '', validator] = [request.header('range'), request.header('if-range')];
  const [, first, last] = /^bytes=(\d*)-(\d*)$/i.exec(written) ?? [];
  if ((!first && !last) || (first && last && Number(first) > Number(last))) return null;
  if (
    validator !== undefined &&
    validator !== `"${version.attributes.etag}"` &&
    validator !== lastModified(version)['Last-Modified']
  )
    return null;
  const size = sizeOfContent(version);
  const range = first
    ? { start: Number(first), end: last ? Math.min(size, Number(last) + 1) : size }
    : { start: Math.max(0, size - Number(last)), end: size };
  if (range.start < range.end) return range;
  throw new S3Error(
    'InvalidRange',
    `The range ${quote(written)} lies outside the object, which has ${counted(size, 'byte')}.`,
    { headers: { 'Content-Range': `bytes */${size}` } },
  );
}

const ATTRIBUTES = ['ETag', 'Checksum', 'ObjectParts', 'StorageClass', 'ObjectSize'];

export async function getObjectAttributes(call: Call): Promise<Answer> {
  const wanted = (call.request.header('x-amz-object-attributes') ?? '').split(',').map((name) => name.trim());
  if (!wanted.every((name) => ATTRIBUTES.includes(name)))
    throw new S3Error(
      'InvalidArgument',
      `x-amz-object-attributes must name some of ${ATTRIBUTES.join(', ')}.`,
    );
  const { vault, version } = await requestedVersion(call);
  const { etag, checksum } = version.attributes;
  const headers = {
    ...lastModified(version),
    ...versionHeader(vault, version),
    ...referenceHeaders(call.services, version),
  };
  if (!isModified(call.request, version)) return { status: 304, headers };
  const all = {
    ETag: etag,
    Checksum: checksum && checksumXml(checksum, checksum),
    ObjectParts: wanted.includes('ObjectParts') ? await objectParts(call, vault, version) : null,
    StorageClass: 'STANDARD',
    ObjectSize: sizeOfContent(version),
  };
  return {
    headers,
    xml: xmlResult(
      'GetObjectAttributesResponse',
      Object.fromEntries(Object.entries(all).filter(([name]) => wanted.includes(name))),
    ),
  };
}

/** The parts are numbered from 1 without gaps, as `partNumber` counts them. */
async function objectParts(
  { request, services }: Call,
  vault: Vault,
  version: Version,
): Promise<XmlChildren | null> {
  if (!version.partList) return null;
  const { count } = version.partList;
  const from = request.headerNumber('x-amz-part-number-marker') ?? 0;
  const limit = Math.min(request.headerNumber('x-amz-max-parts') ?? LISTED_PARTS_MAX, LISTED_PARTS_MAX);
  const Part: XmlChildren[] = [];
  for await (const { file, checksum } of partsOf(services, vault, version, { from })) {
    if (Part.length === limit) break;
    Part.push({ PartNumber: from + Part.length + 1, Size: file.size, ...checksumXml(checksum) });
  }
  const last = from + Part.length;
  return {
    PartsCount: count,
    PartNumberMarker: from,
    NextPartNumberMarker: last,
    MaxParts: limit,
    IsTruncated: last < count,
    Part,
  };
}
