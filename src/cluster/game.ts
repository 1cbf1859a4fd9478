import { setImmediate } from 'node:timers/promises';
import { STAKING_SLOTS } from '../formats/ethereum/contracts.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import type { StateSlots } from '../rules/ledger/history.ts';
import { latestRoundOf, type Round } from '../rules/ledger/incentives/records.ts';

const cachedRounds = new WeakMap<Ledger, { revision: bigint; round: Round | null }>();

/** A record has many words, so it is read from one state. If that is pruned meanwhile, the read starts over. */
export async function readLatest<T>(ledger: Ledger, read: (state: StateSlots) => Promise<T>): Promise<T> {
  const { stateRoot } = ledger;
  const state = ledger.stateAt({ stateRoot });
  try {
    // Cached trie nodes never wait for the disk, so without this pause a long record would hold up requests.
    return await read({ read: (contract, slot) => setImmediate().then(() => state.read(contract, slot)) });
  } catch (error) {
    if (ledger.stateRoot.equals(stateRoot)) throw error;
    return readLatest(ledger, read);
  }
}

/** The latest round. Unless the game has moved, this costs one cached word. */
export async function roundOf(ledger: Ledger): Promise<Round | null> {
  const revision = await ledger.read('staking', STAKING_SLOTS.revision);
  const cached = cachedRounds.get(ledger);
  if (cached?.revision === revision) return cached.round;
  const round = await readLatest(ledger, latestRoundOf);
  cachedRounds.set(ledger, { revision, round });
  return round;
}
