import { orThrow, Refusal } from '../../../base/refusal.ts';
import type { LedgerRunner } from '../../../cluster/logs.ts';
import type { RequestOf } from '../../../cluster/protocol/endpoint.ts';
import type { GAME } from '../../../cluster/protocol/incentives.ts';
import { checkOpening } from '../../../rules/ledger/incentives/claims.ts';

/** Appends a winner's claim, if its openings hold too. This is the only way for a claim into the ledger. */
export async function judgeClaim(
  { ledgerRunner }: { ledgerRunner: LedgerRunner },
  { signed, openings }: RequestOf<typeof GAME.judge>,
): Promise<void> {
  if (signed.type !== 'Skep' || signed.command.type !== 'ClaimRound')
    throw new Refusal('malformed', 'That command is no claim. Send it to the endpoint "command".');
  const { witnesses } = signed.command;
  await ledgerRunner.submit(async (draft) => {
    const event = await draft.decide(signed);
    for (const effect of event.effects) {
      if (effect.type !== 'StorageProved') continue;
      for (const [index, witness] of witnesses.entries())
        orThrow(checkOpening(effect.anchor, witness, openings[index]));
    }
    return event;
  });
}
