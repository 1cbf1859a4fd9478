import { quote, Refusal } from '../../base/refusal.ts';
import type { Value } from '../../codec/codec.ts';
import { text, uint } from '../../codec/codec.ts';
import { struct } from '../../codec/composite.ts';
import type { LifecycleRule, VaultEvent } from '../../events/vaults.ts';
import { isDeleteMarker, sizeOfContent } from '../../events/vaults.ts';
import type { Vault } from '../ledger/vaults/directory.ts';
import type { LockTime } from './locks.ts';
import { checkUnlocked } from './locks.ts';
import type { Multipart } from './multipart.ts';
import type { Version } from './versions.ts';
import { checkTags, keepsVersions } from './versions.ts';

// When a vault's lifecycle rules expire a version or abort an upload, with S3's meaning.

export const DAY_MS = 86_400_000;
/** Whatever the rules say, an upload that has had no part for this long is aborted. */
export const IDLE_MULTIPART_DAYS = 7;
export const LIFECYCLE_DAYS_MAX = 36_500;
export const NONCURRENT_KEPT_MAX = 100;

export const expiryRecord = struct({ time: uint, ruleId: text(255) });
export type Expiry = Value<typeof expiryRecord>;

/**
 * Where a version stands among its key's. `newer` are the next newer ones, the nearest first, and need be no more
 * than `newerNeededBy` says. `isAlone` is true if the key has no other.
 */
export type Standing = { version: Version; newer: readonly Version[]; isAlone: boolean };

export function checkLifecycle(rules: readonly LifecycleRule[]): Refusal | null {
  for (const [index, rule] of rules.entries()) {
    const problem =
      rules.findIndex(({ id }) => id === rule.id) < index
        ? 'has the ID of another. Give each its own'
        : problemWith(rule);
    const refusal = problem
      ? new Refusal('malformed', `The lifecycle rule ${quote(rule.id)} ${problem}.`)
      : checkTags(rule.tags);
    if (refusal) return refusal;
  }
  return null;
}

function problemWith(rule: LifecycleRule): string | null {
  const {
    currentDays,
    currentDate,
    removesLoneMarkers,
    noncurrentDays,
    noncurrentKept,
    abortDays,
    largerThan,
    smallerThan,
  } = rule;
  const days = [currentDays, noncurrentDays, abortDays].filter((each) => each !== null);
  const expirations =
    Number(currentDays !== null) + Number(currentDate !== null) + Number(removesLoneMarkers);
  if (days.length + expirations === 0) return 'does nothing. Give it an expiration, or have it abort uploads';
  if (days.some((each) => each < 1 || each > LIFECYCLE_DAYS_MAX))
    return `needs numbers of days from 1 to ${LIFECYCLE_DAYS_MAX}`;
  if (expirations > 1) return 'may have only one of Days, Date and ExpiredObjectDeleteMarker';
  if (currentDate !== null && currentDate % DAY_MS !== 0) return 'needs a date at midnight UTC';
  if (
    noncurrentKept !== null &&
    (noncurrentDays === null || noncurrentKept < 1 || noncurrentKept > NONCURRENT_KEPT_MAX)
  )
    return `may keep from 1 to ${NONCURRENT_KEPT_MAX} noncurrent versions, and needs NoncurrentDays for that`;
  if (largerThan !== null && smallerThan !== null && largerThan >= smallerThan)
    return 'names sizes that no object can have. Correct them';
  if (abortDays !== null && (rule.tags.length > 0 || largerThan !== null || smallerThan !== null))
    return 'aborts uploads, and so may filter only by prefix';
  return removesLoneMarkers && rule.tags.length > 0
    ? 'removes delete markers, which have no tags to filter by'
    : null;
}

export function newerNeededBy(rules: readonly LifecycleRule[]): number {
  return 1 + Math.max(0, ...rules.map(({ noncurrentKept }) => noncurrentKept ?? 0));
}

/** When the first rule expires a version that stays where it stands. A lock may put that off. */
export function expiryOf(rules: readonly LifecycleRule[], standing: Standing): Expiry | null {
  return earliest(
    rules.filter((rule) => covers(rule, standing.version)),
    (rule) => timeUnder(rule, standing),
  );
}

function timeUnder(rule: LifecycleRule, { version, newer, isAlone }: Standing): number | null {
  const [successor] = newer;
  if (successor)
    return newer.length > (rule.noncurrentKept ?? 0)
      ? daysAfter(successor.storedAt, rule.noncurrentDays)
      : null;
  if (!isDeleteMarker(version)) return rule.currentDate ?? daysAfter(version.storedAt, rule.currentDays);
  if (!isAlone) return null;
  return rule.removesLoneMarkers
    ? version.storedAt
    : (rule.currentDate ?? daysAfter(version.storedAt, rule.currentDays));
}

/**
 * The event that expires a version now, if one is due. A locked version is neither removed nor hidden.
 * `markerId` is for the delete marker, if one is added.
 */
export function decideExpiry(
  vault: Vault,
  rules: readonly LifecycleRule[],
  standing: Standing,
  { time, markerId }: { time: LockTime; markerId: Buffer },
): VaultEvent<'VersionRemoved' | 'DeleteMarkerAdded'> | null {
  const { version, newer } = standing;
  const expiry = expiryOf(rules, standing);
  if (!expiry || expiry.time > time.now || checkUnlocked('', version, time, { bypassGovernance: false }))
    return null;
  const deletion = {
    vaultId: vault.id,
    vault: vault.name,
    key: version.key,
    ifMatch: null,
    expiredBy: expiry.ruleId,
  };
  return newer.length > 0 || isDeleteMarker(version) || vault.versioning === 'off'
    ? { type: 'VersionRemoved', ...deletion, versionId: version.versionId, bypassGovernance: false }
    : { type: 'DeleteMarkerAdded', ...deletion, versionId: markerId, isNull: !keepsVersions(vault) };
}

/** When an upload that gets no further part is aborted. `ruleId` is empty if that is for lying idle. */
export function abortOf(rules: readonly LifecycleRule[], { key, startedAt, activeAt }: Multipart): Expiry {
  const idle = { time: daysAfter(activeAt, IDLE_MULTIPART_DAYS) as number, ruleId: '' };
  const ruled = earliest(
    rules.filter(({ isEnabled, prefix }) => isEnabled && key.startsWith(prefix)),
    ({ abortDays }) => daysAfter(startedAt, abortDays),
  );
  return ruled && ruled.time <= idle.time ? ruled : idle;
}

function covers(
  { isEnabled, prefix, tags, largerThan, smallerThan }: LifecycleRule,
  version: Version,
): boolean {
  const size = sizeOfContent(version);
  return (
    isEnabled &&
    version.key.startsWith(prefix) &&
    size > (largerThan ?? -1) &&
    size < (smallerThan ?? Number.POSITIVE_INFINITY) &&
    tags.every(({ name, value }) => version.tags.some((tag) => tag.name === name && tag.value === value))
  );
}

function earliest(
  rules: readonly LifecycleRule[],
  timeOf: (rule: LifecycleRule) => number | null,
): Expiry | null {
  return rules.reduce<Expiry | null>((first, rule) => {
    const time = timeOf(rule);
    return time !== null && time < (first?.time ?? Number.POSITIVE_INFINITY)
      ? { time, ruleId: rule.id }
      : first;
  }, null);
}

/** As in S3, it is rounded up to midnight UTC. */
function daysAfter(start: number, days: number | null): number | null {
  return days === null ? null : (Math.ceil(start / DAY_MS) + days) * DAY_MS;
}
