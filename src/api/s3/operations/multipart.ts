import { hex } from '../../../base/bytes.ts';
import { isRefusal, orThrow } from '../../../base/refusal.ts';
import { counted } from '../../../base/text/quantities.ts';
import type { AnsweredVersion, VersionTerms } from '../../../cluster/protocol/vaults.ts';
import { MULTIPARTS } from '../../../cluster/protocol/vaults.ts';
import type { Checksum, NumberedPart, Tags } from '../../../events/vaults.ts';
import { PARTS_MAX } from '../../../events/vaults.ts';
import type { MultipartName } from '../../../node/vaults/multipart.ts';
import { completedMultipart, multipartWithParts, storeParts } from '../../../node/vaults/multipart.ts';
import type { Vault } from '../../../rules/ledger/vaults/directory.ts';
import type { Expiry } from '../../../rules/vaults/lifecycle.ts';
import type { ChosenPart, Multipart } from '../../../rules/vaults/multipart.ts';
import { checkPartNumber, chooseParts, multipartNotFound } from '../../../rules/vaults/multipart.ts';
import type { ChecksumAlgorithm } from '../body/checksums.ts';
import {
  badChecksum,
  checksumHeaders,
  checksumInHeaders,
  checksumInXml,
  checksumXml,
  parseAlgorithm,
  typeOfChecksum,
} from '../body/checksums.ts';
import { readXml } from '../body/payload.ts';
import type { Call } from '../call.ts';
import type { HeaderValues } from '../http/errors.ts';
import { S3Error } from '../http/errors.ts';
import type { Answer } from '../http/reply.ts';
import type { S3Request } from '../http/request.ts';
import { percentEncoded } from '../http/target.ts';
import { referenceHeaders, storedHeaders } from '../objects/headers.ts';
import { checksumTypeOf, joinedChecksum, joinedEtag, nameOfType } from '../objects/joined-digests.ts';
import { newVersionTerms, unquoted } from '../objects/terms.ts';
import type { XmlElement } from '../xml/reader.ts';
import { malformedXml } from '../xml/reader.ts';
import { xmlResult } from '../xml/writer.ts';
import { LISTED_PARTS_MAX } from './reads.ts';
import { contentPayload, orderFor } from './writes.ts';

/** Room for 10,000 parts with their checksums. */
const COMPLETE_KIB_MAX = 3072;

function nameOf({ key, request }: Call): MultipartName {
  const id = request.parameter('uploadId') ?? '';
  if (!/^[0-9a-f]{32}$/.test(id)) throw multipartNotFound();
  return { key, multipartId: Buffer.from(id, 'hex') };
}

function abortHeaders({ time, ruleId }: Expiry): HeaderValues {
  return {
    'x-amz-abort-date': new Date(time).toUTCString(),
    'x-amz-abort-rule-id': ruleId ? percentEncoded(ruleId) : null,
  };
}

export async function createMultipartUpload(call: Call): Promise<Answer> {
  const vault = await call.vault();
  const { versionId: multipartId, conditions, ...terms } = newVersionTerms(call, vault);
  if (conditions.ifMatch !== null || conditions.ifNoneMatch !== null)
    throw new S3Error(
      'NotImplemented',
      'A condition on CreateMultipartUpload is not supported. Send it with CompleteMultipartUpload.',
    );
  const checksumType = checksumTypeOf(call.request);
  const { abort } = await call.services.issuers.askVault(vault, MULTIPARTS.start, {
    ...terms,
    multipartId,
    checksumType,
  });
  return {
    headers: {
      ...abortHeaders(abort),
      'x-amz-checksum-algorithm': checksumType?.algorithm,
      'x-amz-checksum-type': nameOfType(checksumType),
    },
    xml: xmlResult('InitiateMultipartUploadResult', {
      Bucket: vault.name,
      Key: terms.key,
      UploadId: hex(multipartId),
    }),
  };
}

/** Where a new part is to go. `algorithm` is that of the checksum which its upload needs of each part. */
export async function partTargetOf(
  call: Call,
): Promise<{ vault: Vault; name: MultipartName; number: number; algorithm: ChecksumAlgorithm | null }> {
  const vault = await call.vault();
  const [name, number] = [nameOf(call), call.request.numberParameter('partNumber') ?? 0];
  orThrow(checkPartNumber(number));
  const {
    multipart: { checksumType },
  } = await multipartWithParts(call.services, vault, name, { limit: 0 });
  return { vault, name, number, algorithm: checksumType && parseAlgorithm(checksumType.algorithm) };
}

export async function uploadPart(call: Call): Promise<Answer> {
  const { vault, name, number, algorithm } = await partTargetOf(call);
  const payload = contentPayload(call, algorithm);
  if (algorithm && payload.algorithm !== algorithm)
    throw new S3Error(
      'InvalidRequest',
      `The upload was created with ${algorithm} checksums, and this part has ${payload.algorithm}. Send that kind, or none.`,
    );
  const { file, etag } = await call.node.publish({
    ...orderFor(call, vault, payload),
    part: { ...name, number },
  });
  // Clients copy a checksum from this answer into their list of parts, so they get only one that they know of.
  const checksum = algorithm || payload.isChecksumGiven ? payload.digests().checksum : null;
  return {
    headers: {
      ETag: `"${etag}"`,
      ...checksumHeaders(checksum),
      ...referenceHeaders(call.services, { file, partList: null }),
    },
  };
}

/** The same list gives the same answer again, on any node, for as long as the version is there. */
export async function completeMultipartUpload(call: Call): Promise<Answer> {
  const { services, request } = call;
  const [vault, name] = [await call.vault(), nameOf(call)];
  const repeated = newVersionTerms(call, vault);
  const { conditions } = repeated;
  const chosen = chosenPartsIn(
    await readXml(call, 'CompleteMultipartUpload', {
      kibibytesMax: COMPLETE_KIB_MAX,
      isChecksumOfObject: true,
    }),
  );

  const complete = async (): Promise<AnsweredVersion> => {
    const { multipart, parts: stored } = await multipartWithParts(services, vault, name);
    requireAsCreated(repeated, multipart);
    const parts = orThrow(chooseParts(stored, chosen));
    const checksum = await joinedChecksum(multipart.checksumType, parts);
    requireAsClaimed(request, checksum, parts);
    const attributes = { ...multipart.attributes, etag: await joinedEtag(parts), checksum };
    return storeParts(
      services,
      vault,
      { ...multipart, versionId: name.multipartId, attributes, conditions },
      parts,
    );
  };
  const version = await complete().catch(async (error) => {
    const earlier =
      isRefusal(error, 'multipart_not_found') && (await completedMultipart(services, vault, name));
    if (!earlier || earlier.parts.length !== chosen.length || isRefusal(chooseParts(earlier.parts, chosen)))
      throw error;
    requireAsClaimed(request, earlier.version.attributes.checksum, earlier.parts);
    return earlier.version;
  });

  const { etag, checksum } = version.attributes;
  const result = {
    Location: call.url,
    Bucket: vault.name,
    Key: name.key,
    ETag: `"${etag}"`,
    ...checksumXml(checksum, checksum),
  };
  return { headers: storedHeaders(call, version), xml: xmlResult('CompleteMultipartUploadResult', result) };
}

function chosenPartsIn(list: XmlElement): ChosenPart[] {
  const parts = list.only('Part').children;
  if (parts.length === 0 || parts.length > PARTS_MAX)
    throw malformedXml(`it lists ${parts.length} parts. Give from 1 to ${PARTS_MAX}`);
  return parts.map((part) => {
    const number = part.integerOf('PartNumber');
    if (number === undefined) throw malformedXml('a Part lacks its PartNumber');
    return { number, etag: unquoted(part.requiredText('ETag')), checksum: checksumInXml(part) };
  });
}

/** Some clients repeat the object's terms when they complete it. Other terms would be dropped, so they are refused. */
function requireAsCreated(repeated: VersionTerms, created: Multipart): void {
  const includes = (all: Tags, some: Tags): boolean =>
    some.every(({ name, value }) => all.some((each) => each.name === name && each.value === value));
  const isSame =
    includes(created.attributes.metadata, repeated.attributes.metadata) &&
    includes(created.tags, repeated.tags) &&
    (!repeated.legalHold || created.legalHold) &&
    (!repeated.mode || (repeated.mode === created.mode && repeated.retainUntil === created.retainUntil));
  if (!isSame)
    throw new S3Error(
      'InvalidRequest',
      'Metadata, tags and locks cannot change when an upload is completed. Give them to CreateMultipartUpload.',
    );
}

/** Holds the object against what the request's headers say of it. */
function requireAsClaimed(
  request: S3Request,
  checksum: Checksum | null,
  parts: readonly NumberedPart[],
): void {
  const [claimed, type] = [checksumInHeaders(request), request.header('x-amz-checksum-type')];
  // A composite checksum may be given without its count.
  const isSame =
    claimed?.algorithm === checksum?.algorithm &&
    [checksum?.value, checksum?.value.split('-')[0]].includes(claimed?.value);
  if (claimed && !isSame) throw badChecksum(`${claimed.algorithm} checksum`);
  if (type !== undefined && type !== (checksum && typeOfChecksum(checksum)))
    throw badChecksum('type of checksum');
  const size = parts.reduce((sum, { file }) => sum + file.size, 0);
  if ((request.headerNumber('x-amz-mp-object-size') ?? size) !== size)
    throw new S3Error(
      'InvalidRequest',
      `x-amz-mp-object-size is not the ${counted(size, 'byte')} that the parts have. Check the list of parts.`,
    );
}

export async function abortMultipartUpload(call: Call): Promise<Answer> {
  await call.services.issuers.askVault(await call.vault(), MULTIPARTS.abort, nameOf(call));
  return { status: 204 };
}

export async function listParts(call: Call): Promise<Answer> {
  const { services, request } = call;
  const [vault, name] = [await call.vault(), nameOf(call)];
  const after = request.parameter('part-number-marker')
    ? (request.numberParameter('part-number-marker') as number)
    : 0;
  const limit = Math.min(request.numberParameter('max-parts') ?? LISTED_PARTS_MAX, LISTED_PARTS_MAX);
  const {
    multipart: { checksumType },
    parts,
    abort,
  } = await multipartWithParts(services, vault, name, { after, limit: limit + 1 });
  const [listed, Owner] = [parts.slice(0, limit), await call.ownerOf(vault)];
  return {
    headers: abortHeaders(abort),
    xml: xmlResult('ListPartsResult', {
      Bucket: vault.name,
      Key: name.key,
      UploadId: hex(name.multipartId),
      Initiator: Owner,
      Owner,
      StorageClass: 'STANDARD',
      ChecksumAlgorithm: checksumType?.algorithm,
      ChecksumType: nameOfType(checksumType),
      PartNumberMarker: after,
      NextPartNumberMarker: listed.at(-1)?.number ?? after,
      MaxParts: limit,
      IsTruncated: limit > 0 && parts.length > limit,
      Part: listed.map(({ number, storedAt, etag, file, checksum }) => ({
        PartNumber: number,
        LastModified: new Date(storedAt),
        ETag: `"${etag}"`,
        Size: file.size,
        ...checksumXml(checksumType && checksum),
      })),
    }),
  };
}
