import { hex, sha256 } from '../../base/bytes.ts';
import { quote, Refusal } from '../../base/refusal.ts';
import { counted } from '../../base/text/quantities.ts';
import type { Value } from '../../codec/codec.ts';
import { bool, encode, uint } from '../../codec/codec.ts';
import { optional, struct } from '../../codec/composite.ts';
import type { Attributes, Conditions, LockTerms, Retention, Tags, VaultEvent } from '../../events/vaults.ts';
import {
  attributes,
  content,
  hashOfContent,
  isDeleteMarker,
  METADATA_BYTES_MAX,
  METADATA_PAIRS_MAX,
  objectKey,
  retention,
  shownVersionId,
  TAGS_MAX,
  tags,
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

/** `sequence` counts the vault's versions from 1 on. */
export const versionFields = {
  key: objectKey,
  versionId,
  isNull: bool,
  sequence: uint,
  storedAt: uint,
  ...content,
  attributes,
  tags,
  retention: optional(retention),
  retainedSince: uint,
  legalHold: bool,
  storedIn: eventPlace,
  lockedIn: optional(eventPlace),
  /** Of a version that is gone. */
  erasure: optional(struct({ time: uint, place: eventPlace })),
};
export const versionRecord = struct(versionFields);

export const vaultTotalsRecord = struct({
  sequence: uint,
  objects: uint,
  versions: uint,
  size: uint,
  /** The multipart uploads that are open. */
  multiparts: uint,
  closed: bool,
});

export type Version = Value<typeof versionRecord>;
export type VaultTotals = Value<typeof vaultTotalsRecord>;

export const EMPTY_VAULT: VaultTotals = {
  sequence: 0,
  objects: 0,
  versions: 0,
  size: 0,
  multiparts: 0,
  closed: false,
};
export const NO_ATTRIBUTES: Attributes = {
  etag: '',
  contentType: '',
  checksum: null,
  metadata: [],
  headers: [],
};
export const NO_CONDITIONS: Conditions = { ifMatch: null, ifNoneMatch: null };

const TAG_NAME_CHARACTERS_MAX = 128;
const TAG_VALUE_CHARACTERS_MAX = 256;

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

/** Whether a version could be locked so now. */
export function checkLockTerms(
  vault: Vault,
  { retainUntil: until, mode, legalHold }: LockTerms,
  now: number,
): Refusal | null {
  const retained = retentionFor(vault, { until, mode }, now);
  return retained instanceof Refusal
    ? retained
    : checkNewLock(vault, { retention: retained, legalHold }, now);
}

/** `current` is null if the key has no version, or if its latest is a delete marker. */
export function checkVersionTerms(
  vault: Vault,
  event: VaultEvent<'VersionStored'>,
  current: Version | null,
  now: number,
): Refusal | null {
  if (!event.file === !event.partList || (event.file && event.partNumbers.length > 0))
    return ruleBroken('a version has either one file or a list of parts');
  if (vault.defaultRetention && !event.retention)
    return ruleBroken("the version lacks the vault's default retention");
  return (
    checkMetadata(event.attributes.metadata) ??
    checkTags(event.tags) ??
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

/** The limits are S3's. */
export function checkTags(all: Tags): Refusal | null {
  const refusal = (problem: string): Refusal => new Refusal('invalid_tag', problem);
  if (all.length > TAGS_MAX) return refusal(`There are ${all.length} tags. Give at most ${TAGS_MAX}.`);
  for (const [index, { name, value }] of all.entries()) {
    if (name === '' || name.length > TAG_NAME_CHARACTERS_MAX || value.length > TAG_VALUE_CHARACTERS_MAX)
      return refusal(
        `The tag ${quote(name)} does not fit. Give a key of 1 to ${TAG_NAME_CHARACTERS_MAX} characters, and a value of up to ${TAG_VALUE_CHARACTERS_MAX}.`,
      );
    if (all.findIndex((other) => other.name === name) < index)
      return refusal(`The tag ${quote(name)} is given twice. Give it once.`);
  }
  return null;
}

/** Skep's own routes show the hash of the content as the ETag, so a condition may name either. */
function isNamedBy(tag: string | null, version: Version): boolean {
  return tag === '*' || tag === version.attributes.etag || tag === hex(hashOfContent(version));
}

export function checkConditions(
  { name }: Vault,
  { key, conditions: { ifMatch, ifNoneMatch } }: { key: string; conditions: Conditions },
  current: Version | null,
): Refusal | null {
  if (!current) return ifMatch === null ? null : keyNotFound(name, key);
  if ((ifMatch === null || isNamedBy(ifMatch, current)) && !isNamedBy(ifNoneMatch, current)) return null;
  const problem = `${quoteObject(name, key)} exists with the ETag ${quote(current.attributes.etag)}, which the condition rules out.`;
  return new Refusal('precondition_failed', `${problem} Nothing was stored.`);
}

/** `deleted` is the version that goes, or that a new delete marker hides. Without one, no condition fails. */
export function checkDeletion(
  vault: Vault,
  { ifMatch }: { ifMatch: string | null },
  deleted: Version | null,
): Refusal | null {
  if (ifMatch === null || !deleted || isNamedBy(ifMatch, deleted)) return null;
  const problem = `${describeVersion(vault, deleted)} does not have the ETag ${quote(ifMatch)}.`;
  return new Refusal('precondition_failed', `${problem} Nothing was deleted.`);
}

export function presentVersion(version: Version | null): Version | Refusal {
  return version ?? ruleBroken('there is no such version');
}

/** A version whose lock or tags are to change. */
export function changeableVersion(version: Version | null): Version | Refusal {
  if (!version || !isDeleteMarker(version)) return presentVersion(version);
  return new Refusal(
    'malformed',
    'That version is a delete marker, which cannot be locked or tagged. See "skep ls --versions".',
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
    encode(struct(content), version).equals(encode(struct(content), named));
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

export function checkClosing({ name }: Vault, { versions, multiparts }: VaultTotals): Refusal | null {
  if (versions + multiparts === 0) return null;
  if (versions === 0)
    return new Refusal(
      'vault_not_empty',
      `A multipart upload to the vault ${quote(name)} has just begun. Stop its writer, and try again.`,
    );
  const remedy = `See "skep ls ${name} --versions", and remove each with "skep rm --version-id" or "skep erase".`;
  return new Refusal(
    'vault_not_empty',
    `The vault ${quote(name)} still has ${counted(versions, 'version')}, delete markers included. ${remedy}`,
  );
}

/** A listing goes on only from a version that the key has had. */
export function knownSequence(key: string, shownId: string, sequence: number | null): number | Refusal {
  return (
    sequence ??
    new Refusal(
      'malformed',
      `${quote(key)} has never had the version ${quote(shownId)}. Go on from where a page ended.`,
    )
  );
}

export function keyNotFound(vault: string, key: string): Refusal {
  return new Refusal(
    'key_not_found',
    `There is no object ${quoteObject(vault, key)}. See "skep ls ${vault}".`,
  );
}
