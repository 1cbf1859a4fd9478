import type { EffectOf } from '../../events/effects.ts';
import { CHEQUEBOOK_SLOTS, CONTRACTS } from '../../formats/ethereum/contracts.ts';
import type { EntryContext } from '../../log/projection.ts';
import type { StateTrie } from './state-trie.ts';

/** How effects change the contract `chequebooks`. The tokens themselves move by `Transferred`. */
export class ChequebookWriter {
  constructor(private readonly world: { trie: StateTrie; entry: EntryContext }) {}

  async evolve(effect: EffectOf<'ChequebookOpened' | 'ChequeCashed'>): Promise<void> {
    if (effect.type === 'ChequebookOpened') return this.write(CHEQUEBOOK_SLOTS.isOpen(effect.issuer), 1n);
    const { issuer, beneficiary } = effect;
    await this.write(CHEQUEBOOK_SLOTS.paidOut(issuer, beneficiary), effect.cumulativePayout);
    await this.write(CHEQUEBOOK_SLOTS.cashedAt(issuer, beneficiary), BigInt(this.world.entry.index));
  }

  private write(slot: Buffer, value: bigint): Promise<void> {
    return this.world.trie.write(CONTRACTS.chequebooks, slot, value);
  }
}
