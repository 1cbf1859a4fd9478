import { hex, mapKey } from '../../base/bytes.ts';
import { asValue, Refusal } from '../../base/refusal.ts';
import type { Batch } from '../../rules/ledger/state.ts';
import type { Services } from '../services.ts';

export type Lapse = { batchID: string; expiredAt: string };

/** How long a batch that has lapsed is reported. */
const REPORTED_MS = 30 * 86_400_000;
const LAPSES_MAX = 100;

export function remedyForLapse(batchID: string): string {
  return (
    'Unless they are pinned or paid by another batch, its files are now cache, and may be evicted. ' +
    `"skep events --batch ${batchID} --type UploadCompleted --json" lists them, and "skep pin REFERENCE" keeps one.`
  );
}

/** The batches that have lately expired with files in them. */
export class Lapses {
  /** Null until the ledger has been searched, which only the first question needs. */
  private expired: Batch[] | null = null;
  private readonly wasUsed = new Map<string, boolean>();

  constructor(private readonly services: Pick<Services, 'ledger' | 'issuers' | 'logger' | 'messenger'>) {}

  /** Logs each expiry from now on. The result stops that again. */
  watch(): () => void {
    const { ledger, logger } = this.services;
    const watching = ledger.changed.subscribe(({ batches }) => {
      for (const batch of batches.filter(({ expired }) => expired)) {
        logger.warn(`Batch ${hex(batch.id)} has expired. ${remedyForLapse(hex(batch.id))}`);
        this.expired = null;
      }
    });
    return () => watching.unsubscribe();
  }

  /** The latest first. */
  async recent(): Promise<Lapse[]> {
    const { ledger, issuers, messenger } = this.services;
    const recent: { id: Buffer; time: number }[] = [];
    for (const { id, expiredAt } of await this.latestExpired()) {
      // A node that started from a recent state has no earlier blocks.
      const time = (await ledger.chain.block(expiredAt ?? 0))?.time ?? 0;
      if (messenger.bus.clock.now() - time > REPORTED_MS) break;
      recent.push({ id, time });
    }
    const unknown = recent.map(({ id }) => id).filter((id) => !this.wasUsed.has(mapKey(id)));
    // A batch counts as used for as long as no issuer can say otherwise.
    const usages = await issuers.usagesOf(unknown).catch(asValue);
    for (const [name, { slots }] of usages instanceof Refusal ? [] : usages)
      this.wasUsed.set(name, slots > 0);
    return recent
      .filter(({ id }) => this.wasUsed.get(mapKey(id)) ?? true)
      .map(({ id, time }) => ({ batchID: hex(id), expiredAt: new Date(time).toISOString() }));
  }

  private async latestExpired(): Promise<Batch[]> {
    if (this.expired) return this.expired;
    const { ledger } = this.services;
    const { size } = ledger;
    if (this.wasUsed.size > 2 * LAPSES_MAX) this.wasUsed.clear();
    const expired: Batch[] = [];
    for await (const batch of ledger.batches()) if (batch.expired) expired.push(batch);
    const latest = expired
      .sort((one, other) => Number(other.expiredAt) - Number(one.expiredAt))
      .slice(0, LAPSES_MAX);
    if (ledger.size === size) this.expired = latest;
    return latest;
  }
}
