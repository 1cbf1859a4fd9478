import { Lanes } from '../../../actors/publisher/lanes.ts';
import { at } from '../../../base/collections.ts';
import { isRefusal, quote } from '../../../base/refusal.ts';
import type { Issuers } from '../../../cluster/log-servers.ts';
import type { AnsweredVersion } from '../../../cluster/protocol/vaults.ts';
import { VAULTS } from '../../../cluster/protocol/vaults.ts';
import { isDeleteMarker } from '../../../events/vaults.ts';
import { quoteObject } from '../../../formats/vaults/names.ts';
import type { Services } from '../../../node/services.ts';
import type { Vault } from '../../../rules/ledger/vaults/directory.ts';
import type { Version } from '../../../rules/vaults/versions.ts';
import { describeVersion } from '../../../rules/vaults/versions.ts';
import type { Call } from '../call.ts';
import { S3Error } from '../http/errors.ts';
import type { S3Request } from '../http/request.ts';
import { lastModified, versionHeader } from './headers.ts';
import { unquoted } from './terms.ts';

// Finding the version that a request reads, and judging the request's conditions on it.

/** Reads of one vault that arrive together share a request to its issuer, which is sent after the last of them came. */
const currentVersions = new Lanes<{ issuers: Issuers; vault: Vault; key: string }, AnsweredVersion | null>(
  async (bundle) => {
    const { issuers, vault } = at(bundle, 0).item;
    const { versions } = await issuers.askVault(vault, VAULTS.current, {
      keys: bundle.map(({ item }) => item.key),
    });
    for (const [index, { resolve }] of bundle.entries()) resolve(versions[index] ?? null);
  },
);

/** A delete marker is refused as S3 refuses it. */
export async function readableVersion(
  { issuers }: Services,
  vault: Vault,
  key: string,
  versionId: string | null,
): Promise<AnsweredVersion> {
  const current = versionId === null && (await currentVersions.add(vault.id, { issuers, vault, key }));
  if (current) return current;
  const { version } = await issuers
    .askVault(vault, VAULTS.version, { key, versionId, erased: false, markers: true })
    .catch((cause) => {
      if (!isRefusal(cause, 'key_not_found', 'erased')) throw cause;
      throw new S3Error(versionId === null ? 'NoSuchKey' : 'NoSuchVersion', cause.message, {
        cause,
        headers: { 'x-amz-delete-marker': 'false' },
      });
    });
  if (!isDeleteMarker(version)) return version;
  const headers = { 'x-amz-delete-marker': 'true', ...versionHeader(vault, version) };
  if (versionId === null)
    throw new S3Error(
      'NoSuchKey',
      `${quoteObject(vault.name, key)} was deleted. ListObjectVersions shows its earlier versions.`,
      { headers },
    );
  throw new S3Error(
    'MethodNotAllowed',
    `${describeVersion(vault, version)} is a delete marker, which can only be deleted.`,
    { headers: { ...headers, ...lastModified(version), Allow: 'DELETE' } },
  );
}

export async function requestedVersion(call: Call): Promise<{ vault: Vault; version: AnsweredVersion }> {
  const vault = await call.vault();
  return { vault, version: await readableVersion(call.services, vault, call.key, call.request.versionId) };
}

/**
 * Throws if If-Match or If-Unmodified-Since fails, and returns false if If-None-Match or If-Modified-Since does.
 * As in RFC 9110, an ETag overrules a date, and a date that cannot be read is no condition.
 */
export function isModified(
  request: S3Request,
  { attributes: { etag }, storedAt }: Version,
  prefix = '',
): boolean {
  const [match, noneMatch, unmodifiedSince, modifiedSince] = [
    'match',
    'none-match',
    'unmodified-since',
    'modified-since',
  ].map((name) => request.header(`${prefix}if-${name}`));
  const names = (tags: string): boolean =>
    tags.split(',').some((tag) => ['*', etag].includes(unquoted(tag.replace(/^\s*W\//, ''))));
  const modifiedAt = storedAt - (storedAt % 1000);
  if (match === undefined ? modifiedAt > Date.parse(unmodifiedSince ?? '') : !names(match))
    throw conditionFailed(etag);
  return noneMatch === undefined ? !(modifiedAt <= Date.parse(modifiedSince ?? '')) : !names(noneMatch);
}

export function conditionFailed(etag: string): S3Error {
  return new S3Error(
    'PreconditionFailed',
    `A condition of the request rules out the object, whose ETag is ${quote(etag)}.`,
  );
}
