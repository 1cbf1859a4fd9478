import type { Batch, Cluster, LedgerState, Pricing } from './state.ts';

// The arithmetic of Swarm's PostageStamp contract.

export function blockAt({ foundedAt, blockTimeMs }: Cluster, time: number): number {
  return Math.max(0, Math.floor((time - foundedAt) / blockTimeMs));
}

/** What one chunk has cost from genesis to this block. */
export function payoutAt({ price, sinceBlock, payout }: Pricing, block: number): bigint {
  return payout + price * BigInt(Math.max(0, block - sinceBlock));
}

export function remainingBalance(batch: Batch, payout: bigint): bigint {
  return batch.expired || batch.normalisedBalance <= payout ? 0n : batch.normalisedBalance - payout;
}

export function blocksLeft(batch: Batch, pricing: Pricing, block: number): bigint {
  return (remainingBalance(batch, payoutAt(pricing, block)) + pricing.price - 1n) / pricing.price;
}

/** Moves what the live batches have paid up to this block into the pot. */
export function settled(pricing: Pricing, block: number): Pricing {
  const payout = payoutAt(pricing, block);
  return {
    ...pricing,
    sinceBlock: block,
    payout,
    pot: pricing.pot + pricing.paidChunks * (payout - pricing.payout),
  };
}

export async function pricingNow(state: LedgerState): Promise<Pricing> {
  return settled(await state.pricing(), blockAt(state.cluster, state.entry.time));
}

/**
 * Keeps the pot whole when a batch changes, on settled pricing: whatever was paid in and is not left in
 * the batch is the pot's. That takes in what a dilution rounds off, and gives back what a batch was
 * charged between falling due and being recorded as expired.
 */
export function rebalanced(pricing: Pricing, before: Batch | null, after: Batch, paidIn: bigint): Pricing {
  const chunksOf = (batch: Batch | null): bigint =>
    batch && !batch.expired ? 1n << BigInt(batch.depth) : 0n;
  const creditOf = (batch: Batch | null): bigint =>
    chunksOf(batch) * ((batch?.normalisedBalance ?? 0n) - pricing.payout);
  return {
    ...pricing,
    paidChunks: pricing.paidChunks + chunksOf(after) - chunksOf(before),
    pot: pricing.pot + paidIn + creditOf(before) - creditOf(after),
  };
}
