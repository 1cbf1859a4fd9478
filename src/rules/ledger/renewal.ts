import { remainingBalance } from './pricing.ts';
import type { Batch, Cluster, Pricing } from './state.ts';

/**
 * What a top-up adds for each chunk, so that the batch lasts until the payout reaches `target`. With
 * less to spend it adds `affordable`. It is never too little for the rule of minimum validity.
 */
export function renewalAmount(
  batch: Batch,
  { minimumValidityBlocks }: Cluster,
  { price, payout }: Pricing,
  { target, affordable }: { target: bigint; affordable: bigint },
): bigint {
  const wanted = target - batch.normalisedBalance;
  const least = price * BigInt(minimumValidityBlocks) - remainingBalance(batch, payout);
  const amount = wanted < affordable ? wanted : affordable;
  return amount > least ? amount : least;
}
