import { MerklePatriciaTrie } from '@ethereumjs/mpt';
import { Caches, MerkleStateManager } from '@ethereumjs/statemanager';
import { Address, type DB, ValueEncoding } from '@ethereumjs/util';
import { asBuffer, toBigInt, word } from '../../formats/bytes.ts';
import { bytesLayout } from '../../formats/storage-layout.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import { keyOf, SPACES } from '../keys.ts';

/** Ethereum state at one root. New trie nodes go into the draft, and so into the entry's write batch. */
export class StateTrie {
  private readonly manager: MerkleStateManager;

  /** Each reader opens its own: the library's checkpoints are one stack per instance. */
  constructor(rows: RowDraft, root: Buffer | null) {
    const trie = new MerklePatriciaTrie({
      db: trieNodesIn(rows),
      valueEncoding: ValueEncoding.Bytes,
      useKeyHashing: true,
      root: root ?? undefined,
    });
    this.manager = new MerkleStateManager({ trie, caches: new Caches() });
  }

  async nonceOf(account: Buffer): Promise<number> {
    return Number((await this.manager.getAccount(new Address(account)))?.nonce ?? 0n);
  }

  setNonce(account: Buffer, nonce: number): Promise<void> {
    return this.manager.modifyAccountFields(new Address(account), { nonce: BigInt(nonce) });
  }

  async read(contract: Buffer, slot: Buffer): Promise<bigint> {
    return toBigInt(asBuffer(await this.manager.getStorage(new Address(contract), slot)));
  }

  write(contract: Buffer, slot: Buffer, value: bigint): Promise<void> {
    return this.manager.putStorage(new Address(contract), slot, word(value));
  }

  async writeBytes(contract: Buffer, slot: Buffer, bytes: Buffer): Promise<void> {
    const header = await this.read(contract, slot);
    const before = bytesLayout(slot, Buffer.alloc(header % 2n === 1n ? Number(header / 2n) : 0));
    const after = bytesLayout(slot, bytes);
    for (const [unused] of before.slice(after.length)) await this.write(contract, unused, 0n);
    for (const [key, value] of after) await this.manager.putStorage(new Address(contract), key, value);
  }

  async root(): Promise<Buffer> {
    return asBuffer(await this.manager.getStateRoot());
  }
}

function trieNodesIn(rows: RowDraft): DB<string, Uint8Array> {
  const keyFor = (hash: string): Buffer => keyOf(SPACES.trieNode, Buffer.from(hash, 'hex'));
  const db: DB<string, Uint8Array> = {
    get: async (hash) => (await rows.get(keyFor(hash))) ?? undefined,
    put: async (hash, node) => rows.set(keyFor(hash), asBuffer(node)),
    del: async (hash) => rows.set(keyFor(hash), null),
    async batch(operations) {
      for (const operation of operations) {
        rows.set(keyFor(operation.key), operation.type === 'put' ? asBuffer(operation.value) : null);
      }
    },
    shallowCopy: () => db,
    open: async () => {},
  };
  return db;
}
