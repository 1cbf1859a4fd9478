import type { ServiceEndpoint } from '../../../bus/service.ts';
import type { Messenger } from '../../../cluster/protocol/endpoint.ts';
import { SWAP } from '../../../cluster/protocol/incentives.ts';
import type { StateCheck } from '../../service.ts';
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
