import { Refusal } from '../../base/refusal.ts';
import { quantity, readList, readQuantity } from '../../formats/ethereum/ethereum-json.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import { indexOfTag, requireMined } from './block-tags.ts';

const BLOCKS_MAX = 1024;
const PERCENTILES_MAX = 100;

/** Answers `eth_feeHistory`. Gas is free, so every figure is zero. */
export async function feeHistory(ledger: Ledger, [wanted, newest, percentiles]: unknown[]): Promise<object> {
  const last = await indexOfTag(ledger, newest);
  requireMined(ledger, last);
  const asked =
    typeof wanted === 'number' && Number.isSafeInteger(wanted) && wanted >= 0
      ? wanted
      : Number(readQuantity(wanted, 'block count'));
  const count = Math.min(asked, last + 1, BLOCKS_MAX);
  const rewards = readPercentiles(percentiles).map(() => '0x0');
  const each = <T>(value: T, length = count): T[] => new Array(length).fill(value);
  return {
    oldestBlock: quantity(last + 1 - count),
    baseFeePerGas: each('0x0', count + 1),
    gasUsedRatio: each(0),
    reward: each(rewards),
  };
}

function readPercentiles(value: unknown): number[] {
  let previous = 0;
  return readList(value ?? [], 'percentiles', PERCENTILES_MAX).map((percentile) => {
    if (typeof percentile !== 'number' || percentile < previous || percentile > 100)
      throw new Refusal('malformed', 'Invalid percentiles: give numbers from 0 to 100, in rising order.');
    previous = percentile;
    return percentile;
  });
}
