import type { EventOf, LedgerEvent } from '../../events/catalogue.ts';
import { type Command, type SignedCommand, signCommand } from '../../events/commands.ts';
import type { SigningKey } from '../../formats/identity.ts';
import { isSameArea } from '../../formats/overlay.ts';
import type { LocalstoreDraft } from '../../projections/localstore/localstore-draft.ts';
import { orThrow } from '../../refusal.ts';
import { decide } from '../../rules/ledger.ts';
import type { LedgerState } from '../../rules/state.ts';

// Proposals that a node makes while it starts, and its validator afterwards.

export async function proposeCommand(state: LedgerState, signed: SignedCommand): Promise<LedgerEvent> {
  return orThrow(await decide(state, signed)).event;
}

/** Signs inside the proposal, since every node uses the wallet and only here is its next nonce known. */
export async function proposeAs(key: SigningKey, state: LedgerState, command: Command): Promise<LedgerEvent> {
  return proposeCommand(
    state,
    signCommand(state.cluster.genesis, await state.nonceOf(key.address), command, key),
  );
}

export function proposeArea({ space }: LocalstoreDraft): EventOf<'AreaChanged'> | null {
  const { placement, self, area } = space.syncContext();
  const due = placement.areaOf(self.overlay);
  return isSameArea(due, area) ? null : { type: 'AreaChanged', area: due };
}
