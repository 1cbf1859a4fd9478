import type { Logger } from 'pino';
import { hex, hex0x } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import { isRefusal } from '../../base/refusal.ts';
import { counted } from '../../base/text/quantities.ts';
import type { LedgerRunner } from '../../cluster/logs.ts';
import { proposeAs } from '../../cluster/proposals.ts';
import { formatTokens } from '../../formats/ethereum/amounts.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import { holdingsOf } from '../../projections/ledger/holdings.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import { blockAt, payoutAt, pricingNow } from '../../rules/ledger/pricing.ts';
import { renewalAmount } from '../../rules/ledger/renewal.ts';
import type { Batch } from '../../rules/ledger/state.ts';

export type RenewalInput = {
  logger: Logger;
  ledger: Ledger;
  ledgerRunner: LedgerRunner;
  wallet: SigningKey;
  nodeKey: SigningKey;
  expiryWarningMs: number;
};

const TERM_MS = 30 * 86_400_000;
/** Of anyone's batches that are due, a round looks at so many, soonest first. */
const BATCHES_PER_ROUND_MAX = 10_000;

/** Tops up the wallet's batches before they lapse. */
export class Renewal {
  private wasShort = false;

  constructor(private readonly input: RenewalInput) {}

  /** Renews what is due at that time. What the wallet cannot pay for in full, all batches share. */
  async round(time: number): Promise<void> {
    // A node that has not joined yet may not write.
    if (!this.input.ledger.roster.find(this.input.nodeKey.address)) return;
    const { batches, balance } = await this.dueAt(time);
    const affordable = batches.length > 0 ? balance / chunksOf(batches) : 0n;
    for (const batch of batches) {
      await this.topUp(batch, time, affordable).catch((error) => {
        if (!isRefusal(error, 'out_of_funds', 'batch_not_usable')) throw error;
      });
    }
    const problem = batches.length > 0 ? await this.problemAt(time) : null;
    if (problem && !this.wasShort) this.input.logger.error(problem);
    this.wasShort = problem !== null;
  }

  /** Why the batches that are due cannot all be renewed, if they cannot. */
  async problemAt(time: number): Promise<string | null> {
    const { batches, balance } = await this.dueAt(time);
    const target = this.payoutAt(this.horizon(time) + TERM_MS);
    const cost = batches.reduce(
      (sum, batch) => sum + (target - batch.normalisedBalance) * chunksOf([batch]),
      0n,
    );
    if (cost <= balance) return null;
    return (
      `The wallet cannot renew ${counted(batches.length, 'batch', 'batches')}, first ${hex(at(batches, 0).id)}: ` +
      `that takes ${formatTokens(cost)} tokens, and it has ${formatTokens(balance)}. Send tokens to ` +
      `${hex0x(this.input.wallet.address)}, or keep the files with "skep pin".`
    );
  }

  /** A batch is renewed well before the warning of its expiry, so that a warning means trouble. */
  private horizon(time: number): number {
    return time + 2 * this.input.expiryWarningMs;
  }

  private payoutAt(time: number): bigint {
    const { pricing, cluster } = this.input.ledger;
    return payoutAt(pricing, blockAt(cluster, time));
  }

  private async dueAt(time: number): Promise<{ batches: Batch[]; balance: bigint }> {
    const { ledger, wallet } = this.input;
    const batches: Batch[] = [];
    for (const id of await ledger.dueBatchIds(this.horizon(time), BATCHES_PER_ROUND_MAX)) {
      const batch = await ledger.batch(id);
      if (batch?.owner.equals(wallet.address)) batches.push(batch);
    }
    if (batches.length === 0) return { batches, balance: 0n };
    return { batches, balance: (await holdingsOf(ledger.stateAt(ledger), wallet.address)).balance };
  }

  private async topUp({ id, normalisedBalance }: Batch, time: number, affordable: bigint): Promise<void> {
    const { ledgerRunner, wallet, logger } = this.input;
    const event = await ledgerRunner.submit(async (draft) => {
      const state = await draft.state();
      const batch = await state.batch(id);
      // Several members may renew, and the first one's top-up is enough.
      if (batch?.normalisedBalance !== normalisedBalance) return null;
      const target = this.payoutAt(this.horizon(time) + TERM_MS);
      const amountPerChunk = renewalAmount(batch, state.cluster, await pricingNow(state), {
        target,
        affordable,
      });
      return amountPerChunk > 0n
        ? proposeAs(wallet, draft, { type: 'TopUp', batchId: id, amountPerChunk })
        : null;
    });
    const paid = event?.effects.find((effect) => effect.type === 'BatchToppedUp');
    if (paid) logger.info(`Renewed batch ${hex(id)} for ${formatTokens(paid.cost)} tokens.`);
  }
}

function chunksOf(batches: Batch[]): bigint {
  return batches.reduce((sum, { depth }) => sum + (1n << BigInt(depth)), 0n);
}
