import { timingSafeEqual } from 'node:crypto';
import { concatMap, fromEvent, lastValueFrom, startWith, takeUntil } from 'rxjs';
import { sha256 } from '../../base/bytes.ts';
import { orThrow, quote, Refusal } from '../../base/refusal.ts';
import { counted } from '../../base/text/quantities.ts';
import { secretOf } from '../../formats/keys/derived-secrets.ts';
import type { AccessKey, Tenant } from '../../rules/ledger/vaults/directory.ts';
import { Directory } from '../../rules/ledger/vaults/directory.ts';
import type { Services } from '../services.ts';

/** Who holds an access key. `tenant` is null for a key of the operator. */
export type KeyHolder = { key: AccessKey; tenant: Tenant | null };

export type Credentials = { accessKeyId: string; secret: string };

/** Judges access keys, and counts their requests on this node. */
export class KeyCheck {
  /** By key, the time by which its requests so far would be over at its rate. Only valid keys get in. */
  private readonly busyUntil = new Map<string, number>();

  constructor(private readonly services: Pick<Services, 'ledger' | 'ledgerRunner' | 'wallet'>) {}

  /** A node that cannot read the ledger cannot rule out a revocation, so it refuses. */
  async admit(credentials: Credentials): Promise<KeyHolder> {
    const { ledger, ledgerRunner } = this.services;
    // The rate comes first, so that a key which is over it costs NATS nothing.
    const [known, sizeBefore] = [await this.holderOf(credentials), ledger.size];
    if (!(known instanceof Refusal)) this.count(known.key);
    await ledgerRunner.sync();
    return orThrow(
      ledger.size === sizeBefore && !(known instanceof Refusal) ? known : await this.holderOf(credentials),
    );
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

  private async holderOf({ accessKeyId, secret }: Credentials): Promise<KeyHolder | Refusal> {
    const { ledger, wallet } = this.services;
    const sizeBefore = ledger.size;
    const key = await new Directory(ledger).accessKey(accessKeyId);
    if (!key || !isSameSecret(secret, secretOf(wallet, ledger.genesis, key)))
      return new Refusal(
        'unauthorized',
        'That access key is not one of this cluster. Check that the token is whole, or ask for a new one.',
      );
    const standing = await this.standingOf(key);
    return ledger.size === sizeBefore ? standing : this.holderOf({ accessKeyId, secret });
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
