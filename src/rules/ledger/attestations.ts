import type { Refusal } from '../../base/refusal.ts';
import type { Attestation } from '../../events/ledger.ts';
import { partyOf } from '../../events/ledger.ts';
import { LOG_SLOTS } from '../../formats/ethereum/contracts.ts';
import { isCosignatureOn } from '../../formats/transparency/cosignature.ts';
import type { StateSlots } from './history.ts';
import type { LedgerState } from './state.ts';
import { ruleBroken } from './state.ts';

// What the ledger records of outside witnesses and time-stamp authorities.

export async function attestedSizeOf(state: StateSlots, party: Buffer): Promise<number> {
  return Number(await state.read('logs', LOG_SLOTS.attested(party)));
}

/**
 * The ledger trusts no party: each verifier brings its own keys, and the audit checks the root. A time
 * stamp's bytes are not judged here, because replay must not depend on a library's reading of ASN.1.
 */
export async function checkAttestation(state: LedgerState, event: Attestation): Promise<Refusal | null> {
  const { size, root } = event;
  if (size > state.entry.index) return ruleBroken('the ledger has no checkpoint of that size yet');
  if (size <= (await attestedSizeOf(state, partyOf(event))))
    return ruleBroken('that party has attested as much already');
  const isFalse =
    event.type === 'CheckpointCosigned' &&
    !isCosignatureOn({ genesis: state.cluster.genesis, size, root }, event);
  return isFalse ? ruleBroken("the cosignature is not its witness's") : null;
}
