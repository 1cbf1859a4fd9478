import { hex } from '../base/bytes.ts';
import { Refusal } from '../base/refusal.ts';
import { decodeJson, type Json } from '../codec/codec.ts';
import { type Command, command, signCommand, signedCommand } from '../events/commands.ts';
import { readData } from '../formats/ethereum/ethereum-json.ts';
import { EthereumKeyPairIdentity, type Identity, signingKeyOf } from '../formats/keys/key-pairs.ts';
import { PASS_LIFE_MS_MAX, signReaderPass } from '../formats/streams/reader-pass.ts';
import { isRedundancyLevel, type RedundancyLevel } from '../formats/swarm/redundancy/levels.ts';
import { resolveStreamId } from '../rules/ledger/streams/commands.ts';
import type { ApiClient } from './api-client.ts';

/** `account` and `tenant` are given to the holder of a tenant's token. */
export type ClusterInfo = {
  genesis: string;
  wallet: string;
  time: number;
  account?: string;
  tenant?: string;
  /** For uploads that name none. It is left out if it is 0. */
  redundancyLevel?: RedundancyLevel;
};
export type AppliedReport = { txHash: string; sender: string; effects: Json[] };

/** Short, so that a node that hangs is soon given up for another. */
export const ANSWER_MS_MAX = 20_000;

/** Who a client is, and which cluster it talks to. A key never leaves this process. */
export class Session {
  private info: Promise<{
    genesis: Buffer;
    wallet: Buffer;
    account: Buffer;
    clockOffset: number;
    redundancyLevel: RedundancyLevel;
  }> | null = null;
  private lastCommand: Promise<unknown> = Promise.resolve();

  /**
   * Without an identity, the cluster signs: with its wallet, or with the account of the token's tenant.
   * Without `trusted`, the first node's word is taken for the genesis.
   */
  constructor(
    readonly api: ApiClient,
    readonly identity: Identity | null,
    private readonly trusted?: Buffer,
  ) {}

  async genesis(): Promise<Buffer> {
    return (await this.cluster()).genesis;
  }

  async wallet(): Promise<Buffer> {
    return (await this.cluster()).wallet;
  }

  /** Whose streams bare names are, and who pays. Null for a key that can only publish and subscribe. */
  async account(): Promise<Buffer | null> {
    if (!this.identity) return (await this.cluster()).account;
    return this.identity instanceof EthereumKeyPairIdentity ? this.identity.publicKey : null;
  }

  async address(): Promise<Buffer> {
    return (await this.account()) ?? signingKeyOf(this.identity as Identity).address;
  }

  async streamId(idOrName: string): Promise<string> {
    return resolveStreamId(idOrName, await this.account());
  }

  /** What the node gives an upload that names no level. */
  async redundancyLevel(): Promise<RedundancyLevel> {
    return (await this.cluster()).redundancyLevel;
  }

  /** By the cluster's clock. */
  async now(): Promise<number> {
    return Math.round(performance.now() + (await this.cluster()).clockOffset);
  }

  /** Commands go one at a time, because each needs the next nonce. */
  send(unchecked: Command): Promise<AppliedReport> {
    const sending = this.lastCommand.then(async () => {
      const json = command.toJson(unchecked);
      const checked = decodeJson(command, json, 'command');
      const genesis = await this.genesis();
      const post = (path: string, body: Json): Promise<AppliedReport> =>
        this.api.onceAdmitted(() => this.api.json('POST', path, { body: JSON.stringify(body) }));
      if (!this.identity) return post('/skep/wallet/commands', json);
      const key = signingKeyOf(this.identity);
      const { nonce } = await this.api.get<{ nonce: number }>(`/skep/accounts/${hex(key.address)}`);
      return post('/skep/commands', signedCommand.toJson(signCommand(genesis, nonce, checked, key)));
    });
    this.lastCommand = sending.catch(() => {});
    return sending;
  }

  /** What lets this client read a private stream, if it has a key. */
  async readerHeaders(streamId: string): Promise<Record<string, string>> {
    if (!this.identity) return {};
    return {
      'skep-reader': signReaderPass(
        await this.genesis(),
        streamId,
        (await this.now()) + PASS_LIFE_MS_MAX / 3,
        this.identity,
      ),
    };
  }

  private cluster(): NonNullable<Session['info']> {
    this.info ??= this.api.get<ClusterInfo>('/skep/info', { silenceMs: ANSWER_MS_MAX }).then((told) => {
      const genesis = readData(told.genesis, 'genesis', 32);
      if (this.trusted && !this.trusted.equals(genesis)) {
        throw new Refusal(
          'wrong_cluster',
          `${this.api.base.origin} is of the cluster ${hex(genesis)}, not ${hex(this.trusted)}. Check the address.`,
        );
      }
      return {
        genesis,
        wallet: readData(told.wallet, 'wallet', 20),
        account: readData(told.account ?? told.wallet, 'account', 20),
        clockOffset: Number(told.time) - performance.now(),
        redundancyLevel: isRedundancyLevel(told.redundancyLevel) ? told.redundancyLevel : 0,
      };
    });
    this.info.catch(() => {
      this.info = null;
    });
    return this.info;
  }
}
