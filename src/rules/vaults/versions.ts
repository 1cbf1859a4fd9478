import { sha256 } from '../../base/bytes.ts';
import { quote, Refusal } from '../../base/refusal.ts';
import { counted } from '../../base/text/quantities.ts';
import type { Value } from '../../codec/codec.ts';
import { bool, encode, uint } from '../../codec/codec.ts';
import { optional, struct } from '../../codec/composite.ts';
import type { Attributes, Retention, VaultEvent } from '../../events/vaults.ts';
import {
  attributes,
  METADATA_BYTES_MAX,
  METADATA_PAIRS_MAX,
  objectKey,
  parts,
  retention,
  shownVersionId,
  versionId,
} from '../../events/vaults.ts';
import { areDistinct } from '../../formats/swarm/chunk.ts';
import { checkKey, quoteObject } from '../../formats/vaults/names.ts';
import type { RetentionMode } from '../../formats/vaults/retention.ts';
import { endOfPeriod } from '../../formats/vaults/retention.ts';
import { ruleBroken } from '../ledger/state.ts';
import type { Vault } from '../ledger/vaults/directory.ts';
import { vaultNotFound } from '../ledger/vaults/directory.ts';
import { checkErasureReason } from '../stamps/erasure.ts';
import { checkNewLock } from './locks.ts';

// Which versions a vault takes, and when it may close.

/** Where an event stands in its log. */
export const eventPlace = struct({ entry: uint, event: uint });
export type EventPlace = Value<typeof eventPlace>;

/** A delete marker has no parts. `sequence` counts the vault's versions from 1 on. */
export const versionRecord = struct({
  key: objectKey,
  versionId,
  isNull: bool,
  sequence: uint,
  storedAt: uint,
  parts,
  attributes,
  retention: optional(retention),
  retainedSince: uint,
  legalHold: bool,
  storedIn: eventPlace,
  lockedIn: optional(eventPlace),
  /** Of a version that is gone. */
  erasure: optional(struct({ time: uint, place: eventPlace })),
});

export const vaultTotalsRecord = struct({
  sequence: uint,
  objects: uint,
  versions: uint,
  size: uint,
  closed: bool,
});

export type Version = Value<typeof versionRecord>;
export type VaultTotals = Value<typeof vaultTotalsRecord>;

export const EMPTY_VAULT: VaultTotals = { sequence: 0, objects: 0, versions: 0, size: 0, closed: false };
export const NO_ATTRIBUTES: Attributes = { etag: '', contentType: '', checksum: null, metadata: [] };

export function isDeleteMarker({ parts: all }: Pick<Version, 'parts'>): boolean {
  return all.length === 0;
}

/** For the start of a sentence. */
export function describeVersion({ name }: Vault, version: Version): string {
  return `Version ${shownVersionId(version)} of ${quoteObject(name, version.key)}`;
}

/** Returns the vault, if an event of this shard may change it. `name` is given if the event names it. */
export function changeableVault(
  { vaultId, vault: name }: { vaultId: number; vault?: string },
  { vault, totals, shard }: { vault: Vault | null; totals: VaultTotals; shard: number },
): Vault | Refusal {
  if (!vault) return vaultNotFound(name ?? `with the id ${vaultId}`);
  if (vault.shard !== shard || vault.name !== (name ?? vault.name))
    return ruleBroken('the vault has another log or another name');
  if (!totals.closed) return vault;
  const remedy = `Finish that with "skep vault delete ${vault.name}", and create it anew.`;
  return new Refusal('vault_state', `The vault ${quote(vault.name)} is being deleted. ${remedy}`);
}

export function keepsVersions({ versioning }: Vault): boolean {
  return versioning === 'enabled';
}

export function checkNewVersionId(
  vault: Vault,
  { key, isNull }: VaultEvent<'VersionStored' | 'DeleteMarkerAdded'>,
  { isTaken }: { isTaken: boolean },
): Refusal | null {
  if (isTaken)
    return new Refusal(
      'precondition_failed',
      'That version id is taken by another write. Send a new random one, or none.',
    );
  return (
    checkKey(key) ??
    (isNull === keepsVersions(vault) ? ruleBroken("the version does not fit the vault's versioning") : null)
  );
}

/** What a new version is locked with. The writer's own terms come before the vault's default, as in S3. */
export function retentionFor(
  { defaultRetention }: Vault,
  { until, mode }: { until: number | null; mode: RetentionMode | null },
  now: number,
): Retention | null | Refusal {
  const end = until ?? (defaultRetention && endOfPeriod(now, defaultRetention));
  if (end !== null) return { until: end, mode: mode ?? defaultRetention?.mode ?? 'governance' };
  return (
    mode &&
    new Refusal('invalid_retention', 'A mode of retention needs a date. Give one, or leave the mode out.')
  );
}

/** `current` is null if the key has no version, or if its latest is a delete marker. */
export function checkVersionTerms(
  vault: Vault,
  event: VaultEvent<'VersionStored'>,
  current: Version | null,
  now: number,
): Refusal | null {
  if (isDeleteMarker(event) || !areDistinct(event.parts.map(({ uploadId }) => sha256(uploadId))))
    return ruleBroken('a version has at least one part, and none twice');
  if (vault.defaultRetention && !event.retention)
    return ruleBroken("the version lacks the vault's default retention");
  return (
    checkMetadata(event.attributes.metadata) ??
    checkNewLock(vault, event, now) ??
    checkConditions(vault, event, current)
  );
}

export function checkMetadata(metadata: Attributes['metadata']): Refusal | null {
  const size = metadata.reduce((sum, { name, value }) => sum + Buffer.byteLength(name + value), 0);
  if (size <= METADATA_BYTES_MAX && metadata.length <= METADATA_PAIRS_MAX) return null;
  const limit = `${METADATA_PAIRS_MAX} names, and ${METADATA_BYTES_MAX} bytes in all`;
  return new Refusal('too_large', `The metadata is too large. Give at most ${limit}.`);
}

function checkConditions(
  { name }: Vault,
  { key, conditions: { ifMatch, ifNoneMatch } }: VaultEvent<'VersionStored'>,
  current: Version | null,
): Refusal | null {
  if (!current) return ifMatch === null ? null : keyNotFound(name, key);
  const { etag } = current.attributes;
  const names = (tag: string | null): boolean => tag === '*' || tag === etag;
  if ((ifMatch === null || names(ifMatch)) && !names(ifNoneMatch)) return null;
  const problem = `${quoteObject(name, key)} exists with the ETag ${quote(etag)}, which the condition rules out.`;
  return new Refusal('precondition_failed', `${problem} Nothing was stored.`);
}

export function presentVersion(version: Version | null): Version | Refusal {
  return version ?? ruleBroken('there is no such version');
}

export function lockableVersion(version: Version | null): Version | Refusal {
  if (!version || !isDeleteMarker(version)) return presentVersion(version);
  return new Refusal(
    'malformed',
    'That version is a delete marker, which cannot be locked. See "skep ls --versions".',
  );
}

/** A receipt shows the event alone, so it must describe the version as that was stored. */
export function erasableVersion(
  named: VaultEvent<'VersionsErased'>['versions'][number],
  version: Version | null,
): Version | Refusal {
  const isAsStored =
    version?.erasure === null &&
    version.isNull === named.isNull &&
    version.storedAt === named.storedAt &&
    encode(parts, version.parts).equals(encode(parts, named.parts));
  return isAsStored
    ? version
    : ruleBroken('the erasure names a version that is another, or is erased already');
}

export function checkErasure({ versions, reason }: VaultEvent<'VersionsErased'>): Refusal | null {
  const isListed = versions.length > 0 && areDistinct(versions.map((version) => sha256(version.versionId)));
  return (
    checkErasureReason(reason) ?? (isListed ? null : ruleBroken('an erasure names each of its versions once'))
  );
}

export function checkClosing({ name }: Vault, { versions }: VaultTotals): Refusal | null {
  if (versions === 0) return null;
  const remedy = `See "skep ls ${name} --versions", and remove each with "skep rm --version-id" or "skep erase".`;
  return new Refusal(
    'vault_not_empty',
    `The vault ${quote(name)} still has ${counted(versions, 'version')}, delete markers included. ${remedy}`,
  );
}

export function keyNotFound(vault: string, key: string): Refusal {
  return new Refusal(
    'key_not_found',
    `There is no object ${quoteObject(vault, key)}. See "skep ls ${vault}".`,
  );
}
