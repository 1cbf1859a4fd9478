import { hex } from '../../../base/bytes.ts';
import type { Checksum, MultipartTerms, NumberedPart } from '../../../events/vaults.ts';
import { algorithmIn, parseAlgorithm } from '../body/checksums.ts';
import type { DigestName } from '../digests/algorithms.ts';
import { createDigest, isCrc } from '../digests/algorithms.ts';
import { joinCrcs } from '../digests/crc-join.ts';
import { S3Error } from '../http/errors.ts';
import type { S3Request } from '../http/request.ts';

// The ETag and the checksum of a multipart object, which follow from those of its parts.

type ChecksumType = MultipartTerms['checksumType'];

export function checksumTypeOf(request: S3Request): ChecksumType {
  const algorithm = algorithmIn(request, 'x-amz-checksum-algorithm');
  const type = request.headerChoice('x-amz-checksum-type', 'COMPOSITE', 'FULL_OBJECT');
  if (!algorithm && type)
    throw new S3Error('InvalidRequest', 'x-amz-checksum-type needs x-amz-checksum-algorithm. Give that too.');
  if (!algorithm) return null;
  const isComposite = type ? type === 'COMPOSITE' : algorithm !== 'CRC64NVME';
  if (isComposite ? algorithm !== 'CRC64NVME' : isCrc(algorithm)) return { algorithm, isComposite };
  throw new S3Error(
    'InvalidRequest',
    `A ${algorithm} checksum cannot have the type ${type}. Leave the type out.`,
  );
}

export function nameOfType(type: ChecksumType): string | null {
  return type && (type.isComposite ? 'COMPOSITE' : 'FULL_OBJECT');
}

export async function joinedEtag(parts: readonly NumberedPart[]): Promise<string> {
  return `${hex(
    await digestOfAll(
      'MD5',
      parts.map(({ etag }) => Buffer.from(etag, 'hex')),
    ),
  )}-${parts.length}`;
}

/** An upload that asked for no checksum gets the whole object's CRC, if its parts all have the same kind. */
export async function joinedChecksum(
  type: ChecksumType,
  parts: readonly NumberedPart[],
): Promise<Checksum | null> {
  const algorithm = type?.algorithm ?? parts[0]?.checksum?.algorithm ?? '';
  if (!parts.every(({ checksum }) => checksum?.algorithm === algorithm)) return null;
  const each = parts.map(({ checksum, file }) => ({
    crc: Buffer.from((checksum as Checksum).value, 'base64'),
    size: file.size,
  }));
  if (!type?.isComposite)
    return isCrc(algorithm) ? { algorithm, value: joinCrcs(algorithm, each).toString('base64') } : null;
  if (parts.some(({ number }, index) => number !== index + 1))
    throw new S3Error(
      'InvalidPartOrder',
      'An upload with a composite checksum needs its parts numbered from 1, without gaps.',
    );
  const digest = await digestOfAll(
    parseAlgorithm(algorithm),
    each.map(({ crc }) => crc),
  );
  return { algorithm, value: `${digest.toString('base64')}-${parts.length}` };
}

async function digestOfAll(name: DigestName, pieces: readonly Buffer[]): Promise<Buffer> {
  const digest = await createDigest(name);
  digest.update(Buffer.concat(pieces));
  return digest.digest();
}
