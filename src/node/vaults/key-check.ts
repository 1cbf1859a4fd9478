import { timingSafeEqual } from 'node:crypto';
import { concatMap, fromEvent, lastValueFrom, startWith, takeUntil } from 'rxjs';
import { sha256 } from '../../base/bytes.ts';
import { orThrow, quote, Refusal } from '../../base/refusal.ts';
import { counted } from '../../base/text/quantities.ts';
import { VAULT_SLOTS } from '../../formats/ethereum/contracts.ts';
import { secretOf } from '../../formats/keys/derived-secrets.ts';
import type { AccessKey, Tenant } from '../../rules/ledger/vaults/directory.ts';
import { Directory } from '../../rules/ledger/vaults/directory.ts';
import type { Services } from '../services.ts';

/** Who holds an access key. `tenant` is null for a key of the operator. */
export type KeyHolder = { key: AccessKey; tenant: Tenant | null };

export type Credentials = { accessKeyId: string; secret: string };

/** A claim to hold a key. `check` refuses unless the claim rests on this secret. */
export type KeyClaim = { accessKeyId: string; check(secret: string): Refusal | null };

type KnownKey = { secret: string; standing: KeyHolder | Refusal };

/** Judges access keys, and counts their requests on this node. */
export class KeyCheck {
  /** By key, the time by which its requests so far would be over at its rate. Only valid keys get in. */
  private readonly busyUntil = new Map<string, number>();

  /** The keys that were looked up while the ledger had `size` entries. Only keys that exist get in. */
  private known = { size: 0, keys: new Map<string, KnownKey>() };

  constructor(private readonly services: Pick<Services, 'ledger' | 'ledgerRunner' | 'wallet'>) {}

  admit({ accessKeyId, secret: given }: Credentials): Promise<KeyHolder> {
    return this.admitClaim({
      accessKeyId,
      check: (secret) => (isSameSecret(given, secret) ? null : unknownKey()),
    });
  }

  /** A node that cannot read the ledger cannot rule out a revocation, so it refuses. */
  async admitClaim(claim: KeyClaim): Promise<KeyHolder> {
    const { ledger, ledgerRunner } = this.services;
    // The rate comes first, so that a key which is over it costs NATS nothing.
    const [known, sizeBefore] = [await this.holderOf(claim), ledger.size];
    if (!(known instanceof Refusal)) this.count(known.key);
    await ledgerRunner.sync();
    return orThrow(
      ledger.size === sizeBefore && !(known instanceof Refusal) ? known : await this.holderOf(claim),
    );
  }

  async hasKeys(): Promise<boolean> {
    return (await new Directory(this.services.ledger).number(VAULT_SLOTS.keyCount)) > 0;
  }

  /** Rejects once the key is revoked or its tenant disabled, for a socket that stays open. */
  async whenInvalid({ key }: KeyHolder, signal: AbortSignal): Promise<void> {
    const { ledger } = this.services;
    const checks = ledger.changed.pipe(
      startWith(null),
      concatMap(async () =>
        orThrow(await this.standingOf((await new Directory(ledger).accessKey(key.accessKeyId)) as AccessKey)),
      ),
      takeUntil(fromEvent(signal, 'abort')),
    );
    await lastValueFrom(checks, { defaultValue: null });
  }

  private async holderOf({ accessKeyId, check }: KeyClaim): Promise<KeyHolder | Refusal> {
    const found = await this.lookUp(accessKeyId);
    return found ? (check(found.secret) ?? found.standing) : unknownKey();
  }

  private async lookUp(accessKeyId: string): Promise<KnownKey | null> {
    const { ledger, wallet } = this.services;
    if (this.known.size !== ledger.size) this.known = { size: ledger.size, keys: new Map() };
    const { size, keys } = this.known;
    if (keys.has(accessKeyId)) return keys.get(accessKeyId) as KnownKey;
    const key = await new Directory(ledger).accessKey(accessKeyId);
    if (!key) return null;
    const found = { secret: secretOf(wallet, ledger.genesis, key), standing: await this.standingOf(key) };
    keys.set(accessKeyId, found);
    return ledger.size === size ? found : this.lookUp(accessKeyId);
  }

  private async standingOf(key: AccessKey): Promise<KeyHolder | Refusal> {
    if (key.revoked)
      return new Refusal(
        'unauthorized',
        `The access key ${key.accessKeyId} was revoked. Ask the operator for a new one.`,
      );
    const tenant = await new Directory(this.services.ledger).tenantNamed(key.tenant);
    if (!tenant?.disabled) return { key, tenant };
    return new Refusal(
      'permission_denied',
      `The tenant ${quote(tenant.name)} is disabled. Ask the operator to enable it.`,
    );
  }

  /** A key may send a second's worth of requests at once. */
  private count({ accessKeyId, rateLimit }: AccessKey): void {
    const now = performance.now();
    const busyUntil = Math.max(now, this.busyUntil.get(accessKeyId) ?? 0);
    if (busyUntil - now > 1000 - 1000 / rateLimit)
      throw new Refusal(
        'overloaded',
        `The access key ${accessKeyId} may send ${counted(rateLimit, 'request')} a second to a node. Slow down.`,
      );
    this.busyUntil.set(accessKeyId, busyUntil + 1000 / rateLimit);
  }
}

export function isSameSecret(given: string, secret: string): boolean {
  return timingSafeEqual(sha256(Buffer.from(given)), sha256(Buffer.from(secret)));
}

export function unknownKey(): Refusal {
  return new Refusal(
    'unauthorized',
    'That access key is not one of this cluster. Check that it was given whole, or ask for a new one.',
  );
}
