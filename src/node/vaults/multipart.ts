import { hex } from '../../base/bytes.ts';
import { collect } from '../../base/collections.ts';
import { asValue, isRefusal, orThrow } from '../../base/refusal.ts';
import type { ReplyOf } from '../../cluster/protocol/endpoint.ts';
import type { AnsweredVersion, VersionTerms } from '../../cluster/protocol/vaults.ts';
import { MULTIPARTS, PARTS_PER_PAGE_MAX, VAULTS } from '../../cluster/protocol/vaults.ts';
import { storeVersion } from '../../cluster/vault-versions.ts';
import type { NumberedPart } from '../../events/vaults.ts';
import { PARTS_MAX, partListOf } from '../../events/vaults.ts';
import { packPartNumbers } from '../../formats/vaults/part-numbers.ts';
import type { Vault } from '../../rules/ledger/vaults/directory.ts';
import type { StoredPart } from '../../rules/vaults/multipart.ts';
import type { Services } from '../services.ts';
import { partsOf } from './objects.ts';

// The steps of a multipart upload that take more than one request to its issuer.

export type MultipartName = { key: string; multipartId: Buffer };

/** The upload, with up to `limit` of its parts whose numbers are above `after`. */
export async function multipartWithParts(
  { issuers }: Services,
  vault: Vault,
  name: MultipartName,
  { after = 0, limit = PARTS_MAX } = {},
): Promise<ReplyOf<typeof MULTIPARTS.parts>> {
  const parts: StoredPart[] = [];
  for (;;) {
    const wanted = Math.min(limit - parts.length, PARTS_PER_PAGE_MAX);
    const page = await issuers.askVault(vault, MULTIPARTS.parts, {
      ...name,
      after: parts.at(-1)?.number ?? after,
      limit: wanted,
    });
    parts.push(...page.parts);
    if (page.parts.length < wanted || parts.length === limit) return { ...page, parts };
  }
}

/** Makes these parts the version with the upload's id. No byte of theirs is read. */
export function storeParts(
  { issuers }: Services,
  vault: Vault,
  terms: VersionTerms,
  parts: readonly NumberedPart[],
): Promise<AnsweredVersion> {
  return storeVersion(issuers, vault, {
    ...terms,
    file: null,
    partList: partListOf(parts.map(({ file }) => file)),
    partNumbers: packPartNumbers(parts.map(({ number }) => number)),
  });
}

/** The version that completing this upload has made, with its parts. Null if there is none, or none any more. */
export async function completedMultipart(
  services: Services,
  vault: Vault,
  { key, multipartId }: MultipartName,
): Promise<{ version: AnsweredVersion; parts: StoredPart[] } | null> {
  const found = await services.issuers
    .askVault(vault, VAULTS.version, { key, versionId: hex(multipartId), erased: false, markers: false })
    .catch(asValue);
  if (isRefusal(found, 'version_not_found', 'erased')) return null;
  const { version } = orThrow(found);
  return version.partList && { version, parts: await collect(partsOf(services, vault, version)) };
}
