import type { Refusal } from '../../../base/refusal.ts';
import type { LedgerEvent } from '../../../events/ledger.ts';
import { VAULT_SLOTS } from '../../../formats/ethereum/contracts.ts';
import { packedWord } from '../../../formats/ethereum/storage-layout.ts';
import { attestedSizeOf } from '../attestations.ts';
import type { StateSlots } from '../history.ts';
import { History } from '../history.ts';
import type { LedgerState } from '../state.ts';
import { ruleBroken } from '../state.ts';

// The accepted jumps of the clock. Time that nobody has seen pass must not end a compliance lock.

/** `confirmedAt` is the ledger index from which on a witness vouches for the new time, or 0. */
export const jumpWord = packedWord({ index: 6, from: 7, to: 7, confirmedAt: 6 });
export type Jump = ReturnType<typeof jumpWord.unpack>;

export async function jumpsOf(state: StateSlots): Promise<Jump[]> {
  return (await new History(state, 'vaults', VAULT_SLOTS.jumps).items()).map(jumpWord.unpack);
}

/** Those that lengthen locks for an entry which cites this ledger index. */
export async function unconfirmedJumps(
  state: StateSlots,
  ledgerIndex = Number.POSITIVE_INFINITY,
): Promise<Jump[]> {
  return (await jumpsOf(state)).filter(
    ({ index, confirmedAt }) => index <= ledgerIndex && (confirmedAt === 0 || confirmedAt > ledgerIndex),
  );
}

/** Where a jump that is recorded now begins. Each member accepts the same jump, and it counts once. */
export async function startOfJump(state: LedgerState): Promise<number> {
  return Math.max(state.entry.time, (await jumpsOf(state)).at(-1)?.to ?? 0);
}

export async function checkJumpEvent(
  state: LedgerState,
  event: LedgerEvent<'ClockJumped' | 'JumpConfirmed'>,
): Promise<Refusal | null> {
  if (event.type === 'ClockJumped')
    return event.to > (await startOfJump(state)) ? null : ruleBroken('a jump leads past the time on record');
  const jump = (await jumpsOf(state))[event.jump];
  if (jump?.confirmedAt !== 0) return ruleBroken('there is no such jump to confirm');
  return (await attestedSizeOf(state, event.witness)) > jump.index
    ? null
    : ruleBroken('the witness has cosigned no checkpoint since the jump');
}
