import { quote } from '../../../base/refusal.ts';
import type { Checksum } from '../../../events/vaults.ts';
import type { HeaderValues } from '../http/errors.ts';
import { S3Error } from '../http/errors.ts';
import type { S3Request } from '../http/request.ts';
import type { XmlElement } from '../xml/reader.ts';
import type { XmlChildren } from '../xml/writer.ts';

// How S3 names checksums in headers and in XML.

export const CHECKSUM_ALGORITHMS = ['CRC32', 'CRC32C', 'CRC64NVME', 'SHA1', 'SHA256'] as const;
export type ChecksumAlgorithm = (typeof CHECKSUM_ALGORITHMS)[number];

/** As in S3, content that comes without a checksum gets this one. */
export const DEFAULT_ALGORITHM: ChecksumAlgorithm = 'CRC64NVME';

const PREFIX = 'x-amz-checksum-';
/** What JavaScript's presigner puts into every URL for a PUT: the CRC32 of a body that it has not seen. */
const PRESIGNED_PLACEHOLDER = 'AAAAAA==';

export function parseAlgorithm(name: string): ChecksumAlgorithm {
  const algorithm = CHECKSUM_ALGORITHMS.find((known) => known === name.toUpperCase());
  if (algorithm) return algorithm;
  throw new S3Error(
    'NotImplemented',
    `The checksum ${quote(name)} is not supported. Use one of ${CHECKSUM_ALGORITHMS.join(', ')}.`,
  );
}

export function algorithmIn(request: S3Request, header: string): ChecksumAlgorithm | null {
  const name = request.header(header);
  return name === undefined ? null : parseAlgorithm(name);
}

export function headerOfChecksum(algorithm: string): string {
  return PREFIX + algorithm.toLowerCase();
}

/** The algorithm of the checksum that is to follow the body. */
export function trailingAlgorithm(request: S3Request): ChecksumAlgorithm | null {
  const name = request.header('x-amz-trailer')?.trim().toLowerCase();
  if (!name) return null;
  if (/^x-amz-checksum-\w+$/.test(name)) return parseAlgorithm(name.slice(PREFIX.length));
  throw new S3Error('InvalidRequest', `x-amz-trailer is ${quote(name)}. It may name only one checksum.`);
}

export function checksumInHeaders(
  request: S3Request,
): { algorithm: ChecksumAlgorithm; value: string } | null {
  const isPlaceholder = (name: string): boolean =>
    !request.sentHeaders.has(name) && request.header(name) === PRESIGNED_PLACEHOLDER;
  const [name, another] = request.headerNames.filter(
    (each) => /^x-amz-checksum-(?!(algorithm|type|mode)$)/.test(each) && !isPlaceholder(each),
  );
  if (another) throw new S3Error('InvalidRequest', 'The request has two checksums. Send one.');
  return name
    ? { algorithm: parseAlgorithm(name.slice(PREFIX.length)), value: request.header(name) as string }
    : null;
}

export function checksumInXml(element: XmlElement): Checksum | null {
  const [child, another] = element.children.filter(
    ({ name, text }) => name.startsWith('Checksum') && text !== '',
  );
  if (another) throw new S3Error('InvalidRequest', `A ${element.name} has two checksums. Send one.`);
  return child
    ? { algorithm: parseAlgorithm(child.name.slice('Checksum'.length)), value: child.text.trim() }
    : null;
}

export function typeOfChecksum({ value }: Checksum): 'COMPOSITE' | 'FULL_OBJECT' {
  return value.includes('-') ? 'COMPOSITE' : 'FULL_OBJECT';
}

/** The type is that of the `whole` object's checksum, if one is given. */
export function checksumHeaders(checksum: Checksum | null, whole: Checksum | null = null): HeaderValues {
  return checksum
    ? {
        [headerOfChecksum(checksum.algorithm)]: checksum.value,
        'x-amz-checksum-type': whole && typeOfChecksum(whole),
      }
    : {};
}

export function checksumXml(checksum: Checksum | null, whole: Checksum | null = null): XmlChildren {
  return checksum
    ? { [`Checksum${checksum.algorithm}`]: checksum.value, ChecksumType: whole && typeOfChecksum(whole) }
    : {};
}

export function badChecksum(what: string): S3Error {
  return new S3Error(
    'BadDigest',
    `The ${what} that was given is not that of the content, so nothing was stored. Send it again.`,
  );
}
