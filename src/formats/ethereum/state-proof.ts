import { EMPTY, hex0x, keccak256 } from '../../base/bytes.ts';
import { Refusal } from '../../base/refusal.ts';
import { CONTRACTS, type ContractName } from './contracts.ts';
import {
  type AccountLeaf,
  decodeAccount,
  decodeStorage,
  EMPTY_ROOT,
  type NodeSource,
  nodesOfProof,
  openTrie,
  provePath,
} from './trie.ts';

/** An answer to `eth_getProof`, as in EIP-1186. */
export type AccountProof = {
  address: Buffer;
  nonce: bigint;
  balance: bigint;
  storageHash: Buffer;
  codeHash: Buffer;
  accountProof: Buffer[];
  storageProof: { key: Buffer; value: bigint; proof: Buffer[] }[];
};

const NO_ACCOUNT: AccountLeaf = {
  nonce: 0n,
  balance: 0n,
  storageRoot: EMPTY_ROOT,
  codeHash: keccak256(EMPTY),
};

/** Reads the state under one root, from a whole trie or from as much of it as some proofs hold. */
export class StateReader {
  constructor(
    readonly nodes: NodeSource,
    readonly root: Buffer,
  ) {}

  /** A partial state. It answers what the proofs cover, and refuses the rest. Their claims are checked. */
  static async fromProofs(trustedRoot: Buffer, proofs: readonly AccountProof[]): Promise<StateReader> {
    const nodes = proofs.flatMap(({ accountProof, storageProof }) => [
      ...accountProof,
      ...storageProof.flatMap(({ proof }) => proof),
    ]);
    const state = new StateReader(nodesOfProof(nodes), trustedRoot);
    for (const { address, nonce, balance, storageHash, codeHash, storageProof } of proofs) {
      const account = await state.account(address);
      let holds =
        account.nonce === nonce &&
        account.balance === balance &&
        account.storageRoot.equals(storageHash) &&
        account.codeHash.equals(codeHash);
      for (const { key, value } of storageProof) holds &&= (await state.storage(address, key)) === value;
      if (!holds)
        throw new Refusal(
          'bad_proof',
          `The proof for ${hex0x(address)} claims other values than its nodes hold.`,
        );
    }
    return state;
  }

  /** An absent account reads as an empty one. */
  async account(address: Buffer): Promise<AccountLeaf> {
    const value = await openTrie(this.nodes, this.root, { hashesKeys: true }).get(address);
    return value ? decodeAccount(value) : NO_ACCOUNT;
  }

  async storage(address: Buffer, slot: Buffer): Promise<bigint> {
    const { storageRoot } = await this.account(address);
    return decodeStorage(await openTrie(this.nodes, storageRoot, { hashesKeys: true }).get(slot));
  }

  readonly read = (contract: ContractName, slot: Buffer): Promise<bigint> =>
    this.storage(CONTRACTS[contract], slot);

  async prove(address: Buffer, slots: readonly Buffer[]): Promise<AccountProof> {
    const { nonce, balance, storageRoot, codeHash } = await this.account(address);
    const storageProof: AccountProof['storageProof'] = [];
    for (const key of slots) {
      storageProof.push({
        key,
        value: await this.storage(address, key),
        proof: await provePath(this.nodes, storageRoot, keccak256(key)),
      });
    }
    const accountProof = await provePath(this.nodes, this.root, keccak256(address));
    return { address, nonce, balance, storageHash: storageRoot, codeHash, accountProof, storageProof };
  }
}
