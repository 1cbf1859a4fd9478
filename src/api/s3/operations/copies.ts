import { hex } from '../../../base/bytes.ts';
import { at } from '../../../base/collections.ts';
import { asValue, quote } from '../../../base/refusal.ts';
import { counted, formatSize } from '../../../base/text/quantities.ts';
import type { NumberedPart } from '../../../events/vaults.ts';
import { sizeOfContent } from '../../../events/vaults.ts';
import type { RedundancyLevel } from '../../../formats/swarm/redundancy/levels.ts';
import { parseKey, parseVersionId } from '../../../formats/vaults/names.ts';
import type { Services } from '../../../node/services.ts';
import type { Source } from '../../../node/vaults/copies.ts';
import { copyParts, copyVersion } from '../../../node/vaults/copies.ts';
import { openVersion, partsOf } from '../../../node/vaults/objects.ts';
import type { ByteRange } from '../../../proofs/file-range.ts';
import type { StoredPart } from '../../../rules/vaults/multipart.ts';
import { keepsVersions } from '../../../rules/vaults/versions.ts';
import { algorithmIn, checksumXml, DEFAULT_ALGORITHM } from '../body/checksums.ts';
import { digestsOfContent } from '../body/payload.ts';
import type { Call } from '../call.ts';
import { Digester } from '../digests/digester.ts';
import type { HeaderValues } from '../http/errors.ts';
import { asS3Error, S3Error } from '../http/errors.ts';
import type { Answer } from '../http/reply.ts';
import type { S3Request } from '../http/request.ts';
import { percentDecoded, splitAt } from '../http/target.ts';
import { referenceHeaders, versionHeader } from '../objects/headers.ts';
import { conditionFailed, isModified, readableVersion } from '../objects/lookup.ts';
import { CONTENT_BYTES_MAX, newVersionTerms } from '../objects/terms.ts';
import { xmlResult } from '../xml/writer.ts';
import { partTargetOf } from './multipart.ts';

export async function copyObject(call: Call): Promise<Answer> {
  const { request, services } = call;
  const vault = await call.vault();
  const given = newVersionTerms(call, vault);
  const replaces = (what: string): boolean =>
    request.headerChoice(`x-amz-${what}-directive`, 'COPY', 'REPLACE') === 'REPLACE';
  const [replacesMetadata, replacesTags] = [replaces('metadata'), replaces('tagging')];
  const algorithm = algorithmIn(request, 'x-amz-checksum-algorithm');
  const source = await sourceOf(call);
  const { version: original } = source;
  const changesSomething =
    replacesMetadata ||
    replacesTags ||
    algorithm ||
    source.isByVersion ||
    request.header('x-amz-storage-class');
  if (source.vault.id === vault.id && original.key === given.key && !changesSomething)
    throw new S3Error(
      'InvalidRequest',
      'This copies an object onto itself and changes nothing. Send x-amz-metadata-directive: REPLACE.',
    );

  const copy = async (): Promise<string> => {
    const { etag } = original.attributes;
    let { checksum } = original.attributes;
    if (algorithm && algorithm !== checksum?.algorithm) {
      const digester = new Digester([algorithm]);
      for await (const _ of digester.watch(bytesOfSource(services, source)));
      ({ checksum } = digestsOfContent(digester.results, algorithm));
    }
    const attributes = { ...(replacesMetadata ? given : original).attributes, etag, checksum };
    const { storedAt } = await copyVersion(call.node, source, vault, {
      ...given,
      attributes,
      tags: (replacesTags ? given : original).tags,
    });
    return xmlResult('CopyObjectResult', {
      ETag: `"${etag}"`,
      LastModified: new Date(storedAt),
      ...checksumXml(checksum, checksum),
    });
  };
  // The headers may go out long before the copy is made, so they say only what is known now.
  const headers = {
    'x-amz-version-id': keepsVersions(vault) ? hex(given.versionId) : null,
    ...sourceHeader(source),
    ...(!original.file?.wrappedKey && referenceHeaders(services, original)),
  };
  return { headers, xml: copy() };
}

export async function uploadPartCopy(call: Call): Promise<Answer> {
  const { node, request, services } = call;
  const { vault, name, number, algorithm } = await partTargetOf(call);
  const source = await sourceOf(call);
  const range = copiedRange(request, sizeOfContent(source.version));
  const size = range.end - range.start;
  const first: StoredPart = (
    await partsOf(services, source.vault, source.version, {
      offset: Math.min(range.start, Math.max(0, range.end - 1)),
      pageSize: 1,
    }).next()
  ).value;

  const copy = async (): Promise<NumberedPart> => {
    const { file, offset, etag, checksum } = first;
    const isWholePart = offset === range.start && file.size === size;
    if (isWholePart && /^[0-9a-f]{32}$/.test(etag) && (!algorithm || algorithm === checksum?.algorithm))
      return at(await copyParts(node, source.vault, vault, name, [{ number, file, etag, checksum }]), 0);
    // Any other range is a new file, with digests that only its bytes can give.
    const wanted = algorithm ?? DEFAULT_ALGORITHM;
    const digester = new Digester(['MD5', wanted]);
    return node.publish({
      kind: 'object',
      vault,
      size,
      part: { ...name, number },
      source: digester.watch(bytesOfSource(services, source, range)),
      digests: () => digestsOfContent(digester.results, wanted),
      encrypt: file.wrappedKey !== null,
      redundancyLevel: Math.max(file.redundancyLevel, node.config.redundancyLevel) as RedundancyLevel,
    });
  };
  const xml = copy().then(({ etag, checksum }) =>
    xmlResult('CopyPartResult', {
      ETag: `"${etag}"`,
      LastModified: new Date(services.messenger.bus.clock.now()),
      ...checksumXml(algorithm && checksum),
    }),
  );
  return { headers: sourceHeader(source), xml };
}

/** The version is cut off before the rest is decoded, since a key may have a question mark of its own. */
async function sourceOf(call: Call): Promise<Source & { isByVersion: boolean }> {
  const { request, services } = call;
  if (request.headerNumber('content-length'))
    throw new S3Error('InvalidRequest', 'The request has both a source to copy and a body. Send one.');
  const written =
    request.sentHeaders.get('x-amz-copy-source') ?? (request.header('x-amz-copy-source') as string);
  const [, path = written, id] = /^(.*)\?versionId=([^?]*)$/.exec(written) ?? [];
  const [bucket, key] = splitAt(percentDecoded(path).replace(/^\//, ''), '/');
  if (!bucket || !key)
    throw new S3Error(
      'InvalidArgument',
      `x-amz-copy-source is ${quote(written)}. Give BUCKET/KEY, percent-encoded.`,
    );
  const vault = await call.vaultNamed(bucket, 'x-amz-source-expected-bucket-owner');
  const version = await readableVersion(
    services,
    vault,
    parseKey(key),
    id === undefined ? null : parseVersionId(id),
  ).catch((cause) => {
    // The headers of a refusal would be taken to speak of the copy.
    const { code, message } = asS3Error(asValue(cause));
    throw new S3Error(code === 'MethodNotAllowed' ? 'InvalidRequest' : code, message, { cause });
  });
  if (!isModified(request, version, 'x-amz-copy-source-')) throw conditionFailed(version.attributes.etag);
  return { vault, version, isByVersion: id !== undefined };
}

function sourceHeader({ vault, version }: Source): HeaderValues {
  return versionHeader(vault, version, 'x-amz-copy-source-version-id');
}

function bytesOfSource(
  services: Services,
  { vault, version }: Source,
  range?: ByteRange,
): AsyncGenerator<Buffer> {
  return openVersion(services, vault, version, services.rebuilder.fetcher()).read(range?.start, range?.end);
}

function copiedRange(request: S3Request, size: number): ByteRange {
  const written = request.header('x-amz-copy-source-range');
  const [, first, last] = /^bytes=(\d+)-(\d+)$/.exec(written ?? '') ?? [];
  const range =
    written === undefined ? { start: 0, end: size } : { start: Number(first), end: Number(last) + 1 };
  if (written !== undefined && !(range.start < range.end))
    throw new S3Error(
      'InvalidArgument',
      `x-amz-copy-source-range is ${quote(written)}. Give it as bytes=FIRST-LAST.`,
    );
  if (range.end > size)
    throw new S3Error(
      'InvalidRange',
      `The range ${quote(written ?? '')} lies outside the source, which has ${counted(size, 'byte')}.`,
    );
  if (range.end - range.start <= CONTENT_BYTES_MAX) return range;
  throw new S3Error(
    'EntityTooLarge',
    `A part has at most ${formatSize(CONTENT_BYTES_MAX)}. Copy a shorter range.`,
  );
}
