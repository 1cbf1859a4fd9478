import { setImmediate } from 'node:timers/promises';
import { Common, Mainnet } from '@ethereumjs/common';
import { Caches, MerkleStateManager } from '@ethereumjs/statemanager';
import { Address } from '@ethereumjs/util';
import { asBuffer, keccak256, toBigInt, word } from '../../base/bytes.ts';
import { historySlot } from '../../formats/ethereum/contracts.ts';
import { bytesLayout, readBytesAt } from '../../formats/ethereum/storage-layout.ts';
import { type NodeSource, openTrie } from '../../formats/ethereum/trie.ts';

/** The state manager only asks it for the hash function, and would build a new one each time. */
const common = new Common({ chain: Mainnet, customCrypto: { keccak256 } });

type StorageChange = Parameters<MerkleStateManager['_modifyContractStorage']>;

/** The library drops the promise of a storage write, so a failed one would end the process. */
class StateManager extends MerkleStateManager {
  protected override _modifyContractStorage(...[address, account, modify]: StorageChange): Promise<void> {
    return new Promise((resolve, reject) => {
      super
        ._modifyContractStorage(address, account, (trie, done) => {
          Promise.resolve(modify(trie, done)).catch(reject);
        })
        .then(resolve, reject);
    });
  }
}

const NODES_BETWEEN_PAUSES = 4;

/** Ethereum state from one root on. Each user opens its own: the library's checkpoints are one stack. */
export class StateTrie {
  private readonly manager: MerkleStateManager;
  private isOpen = false;
  private isPaced = false;

  constructor(nodes: NodeSource, root: Buffer) {
    let count = 0;
    const source: NodeSource = {
      get: (hash) =>
        this.isPaced && ++count % NODES_BETWEEN_PAUSES === 0
          ? setImmediate().then(() => nodes.get(hash))
          : nodes.get(hash),
      put: (hash, node) => nodes.put?.(hash, node),
    };
    this.manager = new StateManager({
      trie: openTrie(source, root, { hashesKeys: true }),
      caches: new Caches(),
      common,
    });
  }

  /** Cached nodes never wait for the disk, so long work that nobody waits for asks to give way to requests. */
  giveWay(): void {
    this.isPaced = true;
  }

  async nonceOf(account: Buffer): Promise<number> {
    return Number((await this.manager.getAccount(new Address(account)))?.nonce ?? 0n);
  }

  setNonce(account: Buffer, nonce: number): Promise<void> {
    return this.manager.modifyAccountFields(new Address(account), { nonce: BigInt(nonce) });
  }

  /** As EIP-161 has it, an account that is touched and empty does not stay in the trie. */
  async touch(account: Buffer): Promise<void> {
    const address = new Address(account);
    if ((await this.manager.getAccount(address))?.isEmpty()) await this.manager.deleteAccount(address);
  }

  async codeOf(account: Buffer): Promise<Buffer> {
    return asBuffer(await this.manager.getCode(new Address(account)));
  }

  setCode(account: Buffer, code: Buffer): Promise<void> {
    return this.manager.putCode(new Address(account), code);
  }

  async read(contract: Buffer, slot: Buffer): Promise<bigint> {
    return toBigInt(asBuffer(await this.manager.getStorage(new Address(contract), slot)));
  }

  /** What the slot held when this was first asked since the last `checkpoint`. Ask before writing it. */
  async original(contract: Buffer, slot: Buffer): Promise<bigint> {
    return toBigInt(asBuffer(await this.manager.originalStorageCache.get(new Address(contract), slot)));
  }

  write(contract: Buffer, slot: Buffer, value: bigint): Promise<void> {
    return this.manager.putStorage(new Address(contract), slot, word(value));
  }

  /** Adds a word to a history. */
  async append(contract: Buffer, history: Buffer, value: bigint): Promise<void> {
    const length = await this.read(contract, history);
    await this.write(contract, historySlot(history, Number(length)), value);
    await this.write(contract, history, length + 1n);
  }

  readBytes(contract: Buffer, slot: Buffer): Promise<Buffer> {
    return readBytesAt(slot, (key) => this.read(contract, key));
  }

  async writeBytes(contract: Buffer, slot: Buffer, bytes: Buffer): Promise<void> {
    const before = bytesLayout(slot, await this.readBytes(contract, slot));
    const after = bytesLayout(slot, bytes);
    for (const [unused] of before.slice(after.length)) await this.write(contract, unused, 0n);
    for (const [key, value] of after) await this.manager.putStorage(new Address(contract), key, value);
  }

  /** Nested in one that lasts until `root`, so that the trie is updated once for all commands. */
  async checkpoint(): Promise<void> {
    if (!this.isOpen) await this.manager.checkpoint();
    this.isOpen = true;
    this.manager.originalStorageCache.clear();
    await this.manager.checkpoint();
  }

  commit(): Promise<void> {
    return this.manager.commit();
  }

  revert(): Promise<void> {
    return this.manager.revert();
  }

  async root(): Promise<Buffer> {
    if (this.isOpen) await this.manager.commit();
    this.isOpen = false;
    return asBuffer(await this.manager.getStateRoot());
  }
}
