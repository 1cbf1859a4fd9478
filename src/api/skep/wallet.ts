import { hex0x } from '../../base/bytes.ts';
import type { AppliedReport } from '../../client/session.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import { type Command, transactionHash } from '../../events/commands.ts';
import { effect } from '../../events/effects.ts';
import type { LedgerEvent } from '../../events/ledger.ts';
import type { Services } from '../../node/services.ts';

export type Applied = LedgerEvent<'CommandApplied'>;

export async function asWallet({ messenger }: Services, command: Command): Promise<Applied> {
  return (await messenger.ask(VALIDATOR.transact, { command })).event as Applied;
}

export function describeApplied({ cause, sender, effects }: Applied): AppliedReport {
  return {
    txHash: hex0x(transactionHash(cause)),
    sender: hex0x(sender),
    effects: effects.map((each) => effect.toJson(each)),
  };
}
