import { quote, Refusal } from '../../base/refusal.ts';
import type { Retention, VaultEvent } from '../../events/vaults.ts';
import { RETAIN_UNTIL_MAX } from '../../formats/vaults/retention.ts';
import type { Vault } from '../ledger/vaults/directory.ts';
import type { Jump } from '../ledger/vaults/jumps.ts';

// Retention and legal holds, with S3's meaning. A lock guards one version.

/** `retainedSince` is when the retention was last set. */
export type Lock = { retention: Retention | null; retainedSince: number; legalHold: boolean };

/** The entry's time, and the jumps of the clock that no witness has confirmed. */
export type LockTime = { now: number; jumps: readonly Jump[] };

/** A jump lengthens each compliance retention that was running when it came. 0 if there is no retention. */
export function endOfRetention({ retention, retainedSince }: Lock, jumps: readonly Jump[]): number {
  if (retention?.mode !== 'compliance') return retention?.until ?? 0;
  return jumps.reduce(
    (end, { from, to }) => (retainedSince < to && end > from ? end + to - from : end),
    retention.until,
  );
}

/** Every way of freeing a version passes here. `what` names the version, for the message. */
export function checkUnlocked(
  what: string,
  lock: Lock,
  time: LockTime,
  { bypassGovernance }: { bypassGovernance: boolean },
): Refusal | null {
  return (
    checkRetentionEnded(what, lock, time, bypassGovernance) ??
    (lock.legalHold
      ? new Refusal(
          'object_locked',
          `${what} is under a legal hold. Release that first, with "skep hold --release".`,
        )
      : null)
  );
}

export function checkNewLock(
  vault: Vault,
  { retention, legalHold }: Pick<Lock, 'retention' | 'legalHold'>,
  now: number,
): Refusal | null {
  return (retention || legalHold ? checkLockable(vault) : null) ?? checkNewRetention(retention, now);
}

function checkNewRetention(retention: Retention | null, now: number): Refusal | null {
  if (!retention || (retention.until > now && retention.until <= RETAIN_UNTIL_MAX)) return null;
  const problem =
    retention.until > now ? 'after the year 9999' : `at ${isoOf(retention.until)}, which is in the past`;
  return new Refusal(
    'invalid_retention',
    `The retention would end ${problem}. Give a date after ${isoOf(now)}.`,
  );
}

function checkLockable({ name, versioning }: Vault): Refusal | null {
  if (versioning === 'enabled') return null;
  const remedy = `Enable that with "skep vault update ${name} --versioning enabled".`;
  return new Refusal('vault_state', `Only a vault that keeps versions can lock them. ${remedy}`);
}

/** Lengthening is always allowed, also while versioning is suspended. Any other change of a running retention is like ending it. */
export function decideLock(
  what: string,
  vault: Vault,
  before: Lock,
  { retention, legalHold, bypassGovernance }: VaultEvent<'LockChanged'>,
  time: LockTime,
): Lock | Refusal {
  const isSame = retention?.mode === before.retention?.mode && retention?.until === before.retention?.until;
  const isAdding = (retention && !isSame) || (legalHold && !before.legalHold);
  const isLengthening =
    retention?.mode === before.retention?.mode &&
    (retention?.until ?? 0) >= endOfRetention(before, time.jumps);
  const refusal =
    (isAdding && vault.versioning === 'off' ? checkLockable(vault) : null) ??
    (isSame ? null : checkNewRetention(retention, time.now)) ??
    (isSame || isLengthening ? null : checkRetentionEnded(what, before, time, bypassGovernance));
  return refusal ?? { retention, legalHold, retainedSince: isSame ? before.retainedSince : time.now };
}

function checkRetentionEnded(
  what: string,
  lock: Lock,
  { now, jumps }: LockTime,
  bypassGovernance: boolean,
): Refusal | null {
  const [mode, end] = [lock.retention?.mode, endOfRetention(lock, jumps)];
  if (end <= now || (mode === 'governance' && bypassGovernance)) return null;
  const remedy =
    mode === 'governance'
      ? 'To remove it, shorten that or change its mode, add --bypass-governance, or in S3 x-amz-bypass-governance-retention. That takes a key which may bypass governance.'
      : 'Until then nobody can remove it or shorten that, not even the admin.';
  const why = end === lock.retention?.until ? '' : ', which includes the accepted jumps of the clock';
  return new Refusal(
    'object_locked',
    `${what} is retained in ${mode} mode until ${isoOf(end)}${why}. ${remedy}`,
  );
}

function isoOf(time: number): string {
  return new Date(time).toISOString();
}

/** Whether S3 counts the vault as a bucket with Object Lock. One that Skep's own commands made needs no switch. */
export function hasObjectLock({ objectLock, versioning, defaultRetention }: Vault): boolean {
  return (
    objectLock === 'enabled' ||
    defaultRetention !== null ||
    (objectLock === 'unset' && versioning === 'enabled')
  );
}

export function checkObjectLock(vault: Vault): Refusal | null {
  if (hasObjectLock(vault)) return null;
  const remedy = 'Enable its versioning, and then call PutObjectLockConfiguration.';
  return new Refusal('no_object_lock', `The bucket ${quote(vault.name)} has no Object Lock. ${remedy}`);
}
