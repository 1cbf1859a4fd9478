import { hex } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import { Refusal } from '../../base/refusal.ts';
import type { Part } from '../../events/vaults.ts';
import { shownVersionId, sizeOfParts } from '../../events/vaults.ts';
import { unwrapObjectKey } from '../../formats/keys/derived-secrets.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import type { ObjectReport } from '../../formats/vaults/reports.ts';
import type { Vault } from '../../rules/ledger/vaults/directory.ts';
import { unconfirmedJumps } from '../../rules/ledger/vaults/jumps.ts';
import { endOfRetention } from '../../rules/vaults/locks.ts';
import type { Version } from '../../rules/vaults/versions.ts';
import { describeVersion, isDeleteMarker } from '../../rules/vaults/versions.ts';
import type { Services } from '../services.ts';

/** The result describes versions as their owner sees them, with the keys of those that are encrypted. */
export async function objectReporter(
  { ledger, wallet }: Services,
  { name: vault }: Vault,
): Promise<(found: { version: Version; isLatest: boolean }) => ObjectReport> {
  const jumps = await unconfirmedJumps(ledger);
  return ({ version, isLatest }) => {
    const { key, parts, retention, legalHold, attributes } = version;
    const references = parts.map((part) => hex(referenceOfPart(wallet, part)));
    return {
      vault,
      key,
      versionId: shownVersionId(version),
      size: sizeOfParts(parts),
      reference: references.length === 1 ? at(references, 0) : null,
      ...(references.length > 1 && { parts: references }),
      redundancyLevel: parts[0]?.redundancyLevel ?? 0,
      storedAt: new Date(version.storedAt).toISOString(),
      retainUntil: retention && new Date(endOfRetention(version, jumps)).toISOString(),
      mode: retention?.mode ?? null,
      legalHold,
      isLatest,
      deleteMarker: isDeleteMarker(version),
      etag: attributes.etag,
      contentType: attributes.contentType,
      metadata: Object.fromEntries(attributes.metadata.map(({ name, value }) => [name, value])),
    };
  };
}

/** With its key, if it is encrypted. */
export function referenceOfPart(wallet: SigningKey, { reference, wrappedKey }: Part): Buffer {
  return wrappedKey ? Buffer.concat([reference, unwrapObjectKey(wallet, wrappedKey)]) : reference;
}

/** The file that is a version's whole content. */
export function onlyPartOf(vault: Vault, version: Version): Part {
  const [part, another] = version.parts;
  if (!part)
    throw new Refusal(
      'key_not_found',
      `${describeVersion(vault, version)} is a delete marker, which has no content.`,
    );
  if (another)
    throw new Refusal(
      'not_built',
      `${describeVersion(vault, version)} has several parts. Fetch each by its reference.`,
    );
  return part;
}
