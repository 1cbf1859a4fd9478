import { randomBytes } from 'node:crypto';
import { orThrow, quote } from '../../../base/refusal.ts';
import type { VersionTerms } from '../../../cluster/protocol/vaults.ts';
import type { Attributes, Conditions, LockTerms } from '../../../events/vaults.ts';
import { HEADER_BYTES_MAX } from '../../../events/vaults.ts';
import { VERSION_ID_BYTES } from '../../../formats/vaults/names.ts';
import type { RetentionMode } from '../../../formats/vaults/retention.ts';
import type { Vault } from '../../../rules/ledger/vaults/directory.ts';
import { checkObjectLock } from '../../../rules/vaults/locks.ts';
import { checkLockTerms, checkMetadata, checkTags, NO_ATTRIBUTES } from '../../../rules/vaults/versions.ts';
import { retainUntilOf } from '../../vaults/requests.ts';
import type { Call } from '../call.ts';
import { notImplemented, S3Error } from '../http/errors.ts';
import type { S3Request } from '../http/request.ts';
import { parseQuery } from '../http/target.ts';

// What a request says of the version that it is to make.

/** They are stored with the version and given back with it. A read may override each. */
export const STORED_HEADERS = [
  'Cache-Control',
  'Content-Disposition',
  'Content-Encoding',
  'Content-Language',
  'Expires',
];
export const METADATA_PREFIX = 'x-amz-meta-';

/** Of one PutObject, one part and one copy, as in S3. */
export const CONTENT_BYTES_MAX = 5 * 2 ** 30;

export function newVersionTerms({ request, key, services }: Call, vault: Vault): VersionTerms {
  const lock = lockTermsOf(request, vault);
  // The rules judge this again, but by then the body has been stored.
  orThrow(checkLockTerms(vault, lock, services.messenger.bus.clock.now()));
  const tags = parseQuery(
    request.sentHeaders.get('x-amz-tagging') ?? request.header('x-amz-tagging') ?? '',
  ).map(([name, value]) => ({ name, value }));
  orThrow(checkTags(tags));
  return {
    key,
    versionId: timeOrderedId(),
    attributes: attributesOf(request),
    tags,
    ...lock,
    conditions: conditionsOf(request),
  };
}

/** S3 lists a key's multipart uploads by their ids and in the order of their starts, so an id begins with the time. */
function timeOrderedId(): Buffer {
  const id = randomBytes(VERSION_ID_BYTES);
  id.writeUIntBE(Date.now(), 0, 6);
  return id;
}

function attributesOf(request: S3Request): Attributes {
  const contentType = request.header('content-type') ?? '';
  if (Buffer.byteLength(contentType) > 256)
    throw new S3Error('InvalidArgument', 'The Content-Type is too long. Give at most 256 bytes.');
  const metadata = request.headerNames
    .filter((name) => name.startsWith(METADATA_PREFIX))
    .map((name) => ({ name: name.slice(METADATA_PREFIX.length), value: request.header(name) as string }));
  const oversized = checkMetadata(metadata);
  if (oversized) throw new S3Error('MetadataTooLarge', oversized.message, { cause: oversized });
  const headers = STORED_HEADERS.flatMap((name) => {
    const given = request.header(name.toLowerCase()) ?? '';
    const value = name === 'Content-Encoding' ? withoutFraming(given) : given;
    if (Buffer.byteLength(value) > HEADER_BYTES_MAX)
      throw new S3Error(
        'MetadataTooLarge',
        `The header ${name} is too long. Give at most ${HEADER_BYTES_MAX} bytes.`,
      );
    return value ? { name, value } : [];
  });
  return { ...NO_ATTRIBUTES, contentType, metadata, headers };
}

/** `aws-chunked` says how the body travelled, and is no encoding of the content. */
function withoutFraming(encodings: string): string {
  return encodings
    .split(',')
    .filter((token) => token.trim().toLowerCase() !== 'aws-chunked')
    .join(',')
    .trim();
}

function lockTermsOf(request: S3Request, vault: Vault): LockTerms {
  const mode = request.headerChoice('x-amz-object-lock-mode', ...LOCK_MODES);
  const until = request.header('x-amz-object-lock-retain-until-date');
  const legalHold = request.headerChoice('x-amz-object-lock-legal-hold', 'ON', 'OFF') === 'ON';
  if (mode || until !== undefined || legalHold) orThrow(checkObjectLock(vault));
  if (!mode !== (until === undefined))
    throw new S3Error(
      'InvalidArgument',
      'x-amz-object-lock-mode and x-amz-object-lock-retain-until-date go together. Give both.',
    );
  return {
    retainUntil: until === undefined ? null : retainUntilOf(until),
    mode: mode ? modeOf(mode) : null,
    legalHold,
  };
}

export const LOCK_MODES = ['GOVERNANCE', 'COMPLIANCE'] as const;

export function modeOf(name: (typeof LOCK_MODES)[number]): RetentionMode {
  return name === 'GOVERNANCE' ? 'governance' : 'compliance';
}

export function conditionsOf(request: S3Request): Conditions {
  const dated = ['if-modified-since', 'if-unmodified-since'].find(
    (name) => request.header(name) !== undefined,
  );
  if (dated) throw notImplemented(`The condition ${dated} on a write`);
  return {
    ifMatch: conditionalEtag(request.header('if-match')),
    ifNoneMatch: conditionalEtag(request.header('if-none-match')),
  };
}

/** The one ETag, or `*`, that a write depends on. */
export function conditionalEtag(written: string | undefined): string | null {
  if (written === undefined) return null;
  if (/,|^W\//.test(written))
    throw notImplemented('A list of ETags, or a weak one, as the condition of a write');
  const etag = unquoted(written);
  if (Buffer.byteLength(etag) <= 80) return etag;
  throw new S3Error(
    'InvalidArgument',
    `${quote(written)} is no ETag. Give the one that the object was stored with, or *.`,
  );
}

export function unquoted(etag: string): string {
  return etag.trim().replace(/^"|"$/g, '');
}
