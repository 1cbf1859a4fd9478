import { hex0x, parseHex } from '../base/bytes.ts';
import { Refusal } from '../base/refusal.ts';
import { quantity, readProof } from '../formats/ethereum/ethereum-json.ts';
import { type AccountProof, StateReader } from '../formats/ethereum/state-proof.ts';
import type { ApiClient } from './api-client.ts';
import { withQuery } from './api-client.ts';

export type StateInfo = {
  block: number;
  stateRoot: string;
  oldestBlock: number;
  genesis: string;
  chainId: string;
  wallet: string;
};

export function stateInfoOf(client: ApiClient, block?: number): Promise<StateInfo> {
  return client.get(withQuery('/skep/state', { block }));
}

/** One block's state, of which only what a proof bears out is believed. */
export class ProvenState {
  private constructor(
    private readonly client: ApiClient,
    readonly block: number,
    readonly root: Buffer,
  ) {}

  /** Without a `root` that is trusted from elsewhere, it is the node's word that is taken for that. */
  static async open(
    client: ApiClient,
    { block, root }: { block?: number | undefined; root?: Buffer | undefined },
  ): Promise<ProvenState> {
    const told = await stateInfoOf(client, block);
    const toldRoot = parseHex(told.stateRoot, 32, 'state root');
    if (root && !root.equals(toldRoot)) {
      throw new Refusal(
        'bad_proof',
        `The node has the root ${told.stateRoot} at block ${told.block}. Name the block of yours with --block.`,
      );
    }
    return new ProvenState(client, told.block, toldRoot);
  }

  async prove(address: Buffer, slots: Buffer[]): Promise<{ proof: AccountProof; state: StateReader }> {
    const call = {
      jsonrpc: '2.0',
      id: 1,
      method: 'eth_getProof',
      params: [hex0x(address), slots.map(hex0x), quantity(this.block)],
    };
    const { result, error } = await this.client.json<{ result?: unknown; error?: { message: string } }>(
      'POST',
      '/rpc',
      { body: JSON.stringify(call) },
    );
    if (error) throw new Refusal('unavailable', String(error.message));
    const proof = readProof(result);
    return { proof, state: await StateReader.fromProofs(this.root, [proof]) };
  }

  async storage(address: Buffer, slot: Buffer): Promise<bigint> {
    return (await this.prove(address, [slot])).state.storage(address, slot);
  }
}
