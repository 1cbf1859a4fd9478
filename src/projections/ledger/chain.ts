import { type Codec, decode } from '../../codec/codec.ts';
import type { KeyValueReader } from '../../storage/key-value.ts';
import { keyOf, numberBytes, readRow } from '../../storage/keys.ts';
import {
  type Block,
  blockRecord,
  LEDGER_SPACES,
  ledgerKeys,
  type Transaction,
  transactionRecord,
} from './rows.ts';

/** The ledger as Ethereum tools see it: a block for each entry, and a transaction for each command. */
export class Chain {
  constructor(private readonly store: KeyValueReader) {}

  block(index: number): Promise<Block | null> {
    return readRow(this.store, ledgerKeys.block(index), blockRecord);
  }

  async genesisHeader(): Promise<Buffer> {
    return (await this.store.get(ledgerKeys.genesisHeader)) as Buffer;
  }

  blockByHash(hash: Buffer): Promise<Block | null> {
    return this.through(ledgerKeys.blockByHash(hash), blockRecord);
  }

  /** 0, unless this node began from a synced state. */
  async firstBlock(): Promise<number> {
    for await (const { value } of this.store.scan({ prefix: keyOf(LEDGER_SPACES.block), limit: 1 }))
      return decode(blockRecord, value, 'block').index;
    return 0;
  }

  transaction(hash: Buffer): Promise<Transaction | null> {
    return this.through(ledgerKeys.transactionByHash(hash), transactionRecord);
  }

  /** Of the blocks from `first` to `last`, both included. */
  async *transactions(first: number, last: number): AsyncGenerator<Transaction> {
    for await (const { value } of this.store.scan({
      prefix: keyOf(LEDGER_SPACES.transaction),
      start: numberBytes(first),
    })) {
      const transaction = decode(transactionRecord, value, 'transaction');
      if (transaction.block > last) return;
      yield transaction;
    }
  }

  private async through<T>(indexKey: Buffer, codec: Codec<T>): Promise<T | null> {
    const key = await this.store.get(indexKey);
    return key && readRow(this.store, key, codec);
  }
}
