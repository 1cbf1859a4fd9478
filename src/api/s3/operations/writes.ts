import { randomBytes } from 'node:crypto';
import type { VaultFileOrder } from '../../../actors/publisher/orders.ts';
import { collect, mapAhead } from '../../../base/collections.ts';
import { asValue, isRefusal } from '../../../base/refusal.ts';
import { VAULTS } from '../../../cluster/protocol/vaults.ts';
import { isDeleteMarker, shownVersionId } from '../../../events/vaults.ts';
import { parseKey, parseVersionId, VERSION_ID_BYTES } from '../../../formats/vaults/names.ts';
import type { Vault } from '../../../rules/ledger/vaults/directory.ts';
import type { Version } from '../../../rules/vaults/versions.ts';
import type { ChecksumAlgorithm } from '../body/checksums.ts';
import { algorithmIn, checksumHeaders, DEFAULT_ALGORITHM } from '../body/checksums.ts';
import { Payload, readXml } from '../body/payload.ts';
import type { Call } from '../call.ts';
import { asS3Error, notImplemented, S3Error } from '../http/errors.ts';
import type { Answer } from '../http/reply.ts';
import { storedHeaders, versionHeader } from '../objects/headers.ts';
import { CONTENT_BYTES_MAX, conditionalEtag, conditionsOf, newVersionTerms } from '../objects/terms.ts';
import { malformedXml } from '../xml/reader.ts';
import type { XmlChildren } from '../xml/writer.ts';
import { xmlResult } from '../xml/writer.ts';

const DELETED_KEYS_MAX = 1000;
const DELETE_KIB_MAX = 2048;
const DELETES_AT_ONCE = 100;

/** The body of an object or of a part. Without a checksum of its own, it gets the one that was asked for. */
export function contentPayload(call: Call, fallback: ChecksumAlgorithm | null): Payload {
  const { request } = call;
  if (request.header('content-length') === undefined && request.header('transfer-encoding') === undefined)
    throw new S3Error(
      'MissingContentLength',
      'The request does not say how long its body is. Send Content-Length.',
    );
  // A part of a file would be stored as if it were the whole.
  if (request.header('content-range') !== undefined) throw notImplemented('Content-Range on a write');
  const asked =
    algorithmIn(request, 'x-amz-sdk-checksum-algorithm') ?? algorithmIn(request, 'x-amz-checksum-algorithm');
  return new Payload(call, {
    bytesMax: CONTENT_BYTES_MAX,
    tooLarge: 'EntityTooLarge',
    fallback: fallback ?? asked ?? DEFAULT_ALGORITHM,
  });
}

export function orderFor({ node }: Call, vault: Vault, payload: Payload): VaultFileOrder {
  return {
    kind: 'object',
    vault,
    source: payload.read(),
    size: payload.size,
    digests: () => payload.digests(),
    redundancyLevel: node.config.redundancyLevel,
  };
}

export async function putObject(call: Call): Promise<Answer> {
  const vault = await call.vault();
  const terms = newVersionTerms(call, vault);
  const version = await call.node.publish({ ...orderFor(call, vault, contentPayload(call, null)), terms });
  const { etag, checksum } = version.attributes;
  return {
    headers: { ETag: `"${etag}"`, ...storedHeaders(call, version), ...checksumHeaders(checksum, checksum) },
  };
}

type Deletion = { key: string; versionId: string | null; ifMatch: string | null };

/** The marker that was added, or what was removed. Null if there was nothing, which to S3 is success too. */
function remove(
  { services, bypassGovernance }: Call,
  vault: Vault,
  deletion: Deletion,
): Promise<Version | null> {
  return services.issuers
    .askVault(vault, VAULTS.remove, {
      ...deletion,
      markerId: randomBytes(VERSION_ID_BYTES),
      bypassGovernance,
      evenIfAbsent: true,
    })
    .then(
      ({ version }) => version,
      (error) =>
        isRefusal(error, 'key_not_found', 'version_not_found', 'erased') ? null : Promise.reject(error),
    );
}

export async function deleteObject(call: Call): Promise<Answer> {
  const { key, request } = call;
  const vault = await call.vault();
  const { ifMatch, ifNoneMatch } = conditionsOf(request);
  if (ifNoneMatch !== null) throw notImplemented('If-None-Match on a delete');
  const version = await remove(call, vault, { key, versionId: request.versionId, ifMatch });
  if (!version) return { status: 204, headers: { 'x-amz-version-id': request.versionId } };
  return {
    status: 204,
    headers: {
      ...versionHeader(vault, version),
      'x-amz-delete-marker': isDeleteMarker(version) ? 'true' : null,
    },
  };
}

export async function deleteObjects(call: Call): Promise<Answer> {
  const vault = await call.vault();
  const list = (await readXml(call, 'Delete', { kibibytesMax: DELETE_KIB_MAX })).only('Object', 'Quiet');
  const isQuiet = list.choiceOf('Quiet', 'true', 'false') === 'true';
  const objects = list.all('Object').map((object) => {
    if (object.child('LastModifiedTime') || object.child('Size'))
      throw notImplemented('A delete that depends on a time or a size');
    object.only('Key', 'VersionId', 'ETag');
    return {
      Key: object.requiredText('Key'),
      VersionId: object.textOf('VersionId') || undefined,
      ifMatch: conditionalEtag(object.textOf('ETag')),
    };
  });
  if (objects.length === 0 || objects.length > DELETED_KEYS_MAX)
    throw malformedXml(`Delete has ${objects.length} objects. Give from 1 to ${DELETED_KEYS_MAX}`);

  const outcomes = mapAhead(objects, DELETES_AT_ONCE, async ({ ifMatch, ...named }): Promise<XmlChildren> => {
    try {
      const versionId = named.VersionId === undefined ? null : parseVersionId(named.VersionId);
      const version = await remove(call, vault, { key: parseKey(named.Key), versionId, ifMatch });
      const marker = version &&
        isDeleteMarker(version) && { DeleteMarker: true, DeleteMarkerVersionId: shownVersionId(version) };
      return isQuiet ? {} : { Deleted: { ...named, ...marker } };
    } catch (error) {
      const { code, message } = asS3Error(asValue(error));
      return { Error: { ...named, Code: code, Message: message } };
    }
  });
  return { xml: xmlResult('DeleteResult', await collect(outcomes)) };
}
