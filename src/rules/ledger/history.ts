import { firstWhere } from '../../base/collections.ts';
import type { ContractName } from '../../formats/ethereum/contracts.ts';
import { historySlot } from '../../formats/ethereum/contracts.ts';
import { packedWord } from '../../formats/ethereum/storage-layout.ts';

// A history keeps each change of a setting in one word, which begins with the ledger index of that change.

export type StateSlots = { read(contract: ContractName, slot: Buffer): Promise<bigint> };

const indexWord = packedWord({ index: 6 });

export class History {
  constructor(
    private readonly state: StateSlots,
    private readonly contract: ContractName,
    private readonly slot: Buffer,
  ) {}

  async length(): Promise<number> {
    return Number(await this.state.read(this.contract, this.slot));
  }

  item(number: number): Promise<bigint> {
    return this.state.read(this.contract, historySlot(this.slot, number));
  }

  async items(): Promise<bigint[]> {
    return Promise.all(Array.from({ length: await this.length() }, (_, number) => this.item(number)));
  }

  /** The word that held at this ledger index, or 0 before the first. */
  async at(ledgerIndex: number): Promise<bigint> {
    const isLater = async (number: number): Promise<boolean> =>
      indexWord.unpack(await this.item(number)).index > ledgerIndex;
    let count = await this.length();
    if (count > 0 && (await isLater(count - 1))) count = await firstWhere(count - 1, isLater);
    return count === 0 ? 0n : this.item(count - 1);
  }
}
