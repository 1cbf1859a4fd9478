import { setTimeout } from 'node:timers/promises';
import { isRefusal } from '../../base/refusal.ts';
import { roundOf } from '../../cluster/game.ts';
import { STAKING_SLOTS } from '../../formats/ethereum/contracts.ts';
import { playerIn, type Round } from '../../rules/ledger/incentives/records.ts';
import type { Services } from '../services.ts';

const POLL_MS = 20;

/**
 * Waits while the node plays a round that it has entered, since a missing reveal would freeze it. Resolves with
 * the round if that is still open after the time.
 */
export async function finishRound(
  { ledger, ledgerRunner, localstore }: Services,
  timeoutMs: number,
): Promise<Round | null> {
  const deadline = performance.now() + timeoutMs;
  if ((await ledger.read('staking', STAKING_SLOTS.amount(localstore.overlay))) === 0n) return null;
  // An entry into a round may be on its way. This takes its turn behind it, unless NATS is away.
  const settled = ledgerRunner
    .submit(() => null)
    .catch((error) => {
      if (!isRefusal(error)) throw error;
    });
  await Promise.race([settled, setTimeout(timeoutMs, null, { ref: false })]);
  for (;;) {
    const round = await roundOf(ledger);
    if (!round || round.outcome || !playerIn(round, localstore.overlay)) return null;
    if (performance.now() >= deadline) return round;
    await setTimeout(POLL_MS);
  }
}
