import type { ServiceEndpoint } from '../../../bus/service.ts';
import type { LedgerRunner } from '../../../cluster/logs.ts';
import type { Messenger } from '../../../cluster/protocol/endpoint.ts';
import { GAME, SWAP } from '../../../cluster/protocol/incentives.ts';
import type { StateCheck } from '../../service.ts';
import { judgeClaim } from './judge.ts';
import type { Player } from './player.ts';
import type { Swap } from './swap.ts';

export function swapEndpoints(
  messenger: Messenger,
  swap: Swap,
  requireValidating: StateCheck,
): ServiceEndpoint[] {
  return [
    messenger.answer(SWAP.refresh, (request) => {
      requireValidating();
      return swap.refresh(request);
    }),
    messenger.answer(SWAP.pay, async (request) => {
      requireValidating();
      await swap.receive(request);
      return {};
    }),
    messenger.answer(SWAP.cashOut, async ({ peer }) => {
      requireValidating();
      return { event: await swap.cashOut(peer) };
    }),
    messenger.answer(SWAP.withdraw, async ({ amount }) => {
      requireValidating();
      return { event: await swap.withdraw(amount) };
    }),
  ];
}

export function gameEndpoints(
  deps: { messenger: Messenger; ledgerRunner: LedgerRunner },
  player: Player,
  requireValidating: StateCheck,
): ServiceEndpoint[] {
  return [
    deps.messenger.answer(GAME.judge, async (request) => {
      requireValidating();
      await judgeClaim(deps, request);
      return {};
    }),
    deps.messenger.answer(GAME.lastSample, () => ({ microseconds: Math.round(player.lastSampleMs * 1000) })),
  ];
}
