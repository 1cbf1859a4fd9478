import { at, groupBy, memoized } from '../../../base/collections.ts';
import type { Refusal } from '../../../base/refusal.ts';
import { ownerOfStream } from '../../../rules/ledger/streams/commands.ts';
import type { Tenant } from '../../../rules/ledger/vaults/directory.ts';
import { Directory } from '../../../rules/ledger/vaults/directory.ts';
import { checkQuota } from '../../../rules/vaults/contents.ts';
import type { MessageDeps } from './shards.ts';

/** `used` is what the tenant had at `countedAt`, and what this node has let in since. */
type Account = { ledgerSize: number; tenant: Tenant | null; used: number; countedAt: number };

const COUNT_EVERY_MS = 1000;
const ACCOUNTS_KEPT_MAX = 10_000;

/** Holds messages to the quota of their stream's owner. It spans logs, so no one log's rules can. */
export class Quotas {
  private readonly accounts = new Map<string, Account>();

  constructor(private readonly deps: Pick<MessageDeps, 'ledger' | 'issuers'>) {}

  /** For each item, why it does not fit, or null. */
  async admit(items: { streamId: string; bytes: number }[]): Promise<(Refusal | null)[]> {
    const refusals: (Refusal | null)[] = items.map(() => null);
    if (this.deps.ledger.rulesVersion < 2) return refusals;
    for (const [owner, indexes] of groupBy(items.keys(), (index) => at(items, index).streamId.slice(0, 42))) {
      const wanted = indexes.reduce((sum, index) => sum + at(items, index).bytes, 0);
      const account = await this.accountOf(owner, wanted);
      if (!account) continue;
      for (const index of indexes) {
        const { bytes } = at(items, index);
        refusals[index] = checkQuota(account.tenant, account.used, bytes);
        if (!refusals[index]) account.used += bytes;
      }
    }
    return refusals;
  }

  /** Null if the owner has no quota. Nothing is refused on an old count. */
  private async accountOf(owner: string, wanted: number): Promise<Account | null> {
    const { ledger, issuers } = this.deps;
    if (!/^0x[0-9a-f]{40}$/.test(owner)) return null;
    if (this.accounts.size >= ACCOUNTS_KEPT_MAX) this.accounts.clear();
    const account = memoized(this.accounts, owner, () => ({
      ledgerSize: 0,
      tenant: null,
      used: 0,
      countedAt: -COUNT_EVERY_MS,
    }));
    if (account.ledgerSize < ledger.size) {
      const ledgerSize = ledger.size;
      Object.assign(account, {
        tenant: await new Directory(ledger).tenantWith(ownerOfStream(owner)),
        ledgerSize,
      });
    }
    const { tenant, used, countedAt } = account;
    if (!tenant || tenant.quota === null) return null;
    if (performance.now() - countedAt >= COUNT_EVERY_MS || checkQuota(tenant, used, wanted))
      Object.assign(account, { used: await issuers.usedBy(tenant.number), countedAt: performance.now() });
    return account;
  }
}
