import { hex } from '../../../base/bytes.ts';
import type { AnsweredVersion } from '../../../cluster/protocol/vaults.ts';
import type { VersionContent } from '../../../events/vaults.ts';
import { shownVersionId } from '../../../events/vaults.ts';
import type { Services } from '../../../node/services.ts';
import { referenceOfPart } from '../../../node/vaults/objects.ts';
import type { Vault } from '../../../rules/ledger/vaults/directory.ts';
import { unconfirmedJumps } from '../../../rules/ledger/vaults/jumps.ts';
import { endOfRetention } from '../../../rules/vaults/locks.ts';
import type { Version } from '../../../rules/vaults/versions.ts';
import type { Call } from '../call.ts';
import type { HeaderValues } from '../http/errors.ts';
import { percentEncoded } from '../http/target.ts';
import { METADATA_PREFIX, STORED_HEADERS } from './terms.ts';

// What an answer says of a version.

const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;

/** After a write. S3 names no version that is the null one. */
export function storedHeaders({ services }: Call, version: AnsweredVersion): HeaderValues {
  return {
    'x-amz-version-id': version.isNull ? null : shownVersionId(version),
    ...expiryHeader(version),
    ...referenceHeaders(services, version),
  };
}

export function versionHeader(
  { versioning }: Vault,
  version: Version,
  name = 'x-amz-version-id',
): HeaderValues {
  return { [name]: versioning === 'off' ? null : shownVersionId(version) };
}

export function lastModified({ storedAt }: Version): HeaderValues {
  return { 'Last-Modified': new Date(storedAt).toUTCString() };
}

/** A multipart object has no single reference. A read of one of its parts gives that part's. */
export function referenceHeaders({ wallet }: Services, { file, partList }: VersionContent): HeaderValues {
  return {
    'x-skep-reference': file && hex(referenceOfPart(wallet, file)),
    'x-skep-parts-digest': partList && hex(partList.digest),
  };
}

function expiryHeader({ expiry }: AnsweredVersion): HeaderValues {
  return {
    'x-amz-expiration':
      expiry &&
      `expiry-date="${new Date(expiry.time).toUTCString()}", rule-id="${percentEncoded(expiry.ruleId)}"`,
  };
}

/** The end includes what accepted jumps of the clock have added. */
export async function retentionOf(
  { ledger }: Services,
  version: Version,
): Promise<{ Mode: string; RetainUntilDate: Date } | null> {
  const { retention } = version;
  return (
    retention && {
      Mode: retention.mode.toUpperCase(),
      RetainUntilDate: new Date(endOfRetention(version, await unconfirmedJumps(ledger))),
    }
  );
}

/** All that GetObject and HeadObject say of the whole version. */
export async function objectHeaders(
  { services, request }: Call,
  vault: Vault,
  version: AnsweredVersion,
): Promise<HeaderValues> {
  const { etag, contentType, headers: stored, metadata } = version.attributes;
  const retention = await retentionOf(services, version);
  const headers: HeaderValues = {
    ETag: `"${etag}"`,
    ...lastModified(version),
    'Accept-Ranges': 'bytes',
    'Content-Type': headerText(contentType || 'binary/octet-stream'),
    ...versionHeader(vault, version),
    ...expiryHeader(version),
    ...referenceHeaders(services, version),
    'x-amz-tagging-count': version.tags.length || null,
    'x-amz-object-lock-mode': retention?.Mode,
    'x-amz-object-lock-retain-until-date': retention?.RetainUntilDate.toISOString(),
    'x-amz-object-lock-legal-hold': version.legalHold ? 'ON' : null,
  };
  for (const { name, value } of stored) headers[name] = headerText(value);
  for (const name of ['Content-Type', ...STORED_HEADERS]) {
    const wanted = request.parameter(`response-${name.toLowerCase()}`);
    if (wanted !== undefined) headers[name] = headerText(wanted);
  }
  // Skep's own routes take names that no header can have. S3 counts those as missing.
  const named = metadata.filter(({ name }) => TOKEN.test(METADATA_PREFIX + name));
  for (const { name, value } of named) headers[METADATA_PREFIX + name] = headerText(value);
  return { ...headers, 'x-amz-missing-meta': metadata.length - named.length || null };
}

/** Text that a header cannot carry goes out as an encoded word of RFC 2047, as in S3. */
function headerText(text: string): string {
  return /(?![\t\x80-\x9f])\p{Cc}|^[ \t]|[ \t]$/u.test(text)
    ? `=?UTF-8?B?${Buffer.from(text).toString('base64')}?=`
    : text;
}
