import { type Command, signCommand } from '../events/commands.ts';
import type { LedgerEvent } from '../events/ledger.ts';
import type { NodeEvent } from '../events/localstore.ts';
import type { SigningKey } from '../formats/keys/identity.ts';
import { isSameArea } from '../formats/swarm/overlay.ts';
import type { LedgerDraft } from '../projections/ledger/ledger-draft.ts';
import type { LocalstoreDraft } from '../projections/localstore/localstore-draft.ts';

// Proposals that a node makes while it starts, and its validator afterwards.

/** Signs inside the proposal, since every node uses the wallet and only here is its next nonce known. */
export async function proposeAs(
  key: SigningKey,
  draft: LedgerDraft,
  command: Command,
): Promise<LedgerEvent<'CommandApplied'>> {
  const state = await draft.state();
  return draft.decide(signCommand(state.cluster.genesis, await state.nonceOf(key.address), command, key));
}

export function proposeArea({ space }: LocalstoreDraft): NodeEvent<'AreaChanged'> | null {
  const { placement, self, area } = space.syncContext();
  const due = placement.areaOf(self.overlay);
  return isSameArea(due, area) ? null : { type: 'AreaChanged', area: due };
}
