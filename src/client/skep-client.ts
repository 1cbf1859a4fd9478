import { hex, parseHex } from '../base/bytes.ts';
import { quote, Refusal } from '../base/refusal.ts';
import { type Identity, identityFrom, type KeyPairConfig } from '../formats/keys/key-pairs.ts';
import { ApiClient } from './api-client.ts';
import type { BatchReport } from './batch-choice.ts';
import { Batches } from './batches.ts';
import { Files } from './files.ts';
import { Proofs } from './proofs.ts';
import { Session } from './session.ts';
import { Streams } from './streams/streams.ts';
import { Token } from './token.ts';
import { TrustedState } from './trusted-state.ts';
import { AccessKeys } from './vaults/access-keys.ts';
import { VaultRoutes } from './vaults/routes.ts';
import { Tenants } from './vaults/tenants.ts';
import { Vaults } from './vaults/vaults.ts';

export type ClientOptions = {
  /** A node's API, or several to turn to when one fails. By default `http://127.0.0.1:1633`. */
  url?: string | URL | (string | URL)[];
  /** The API's bearer token, or an access key's. Publishing and subscribing with a key need none. */
  token?: string;
  /** The hash that you know the cluster by. Without it, the first node's word is taken. */
  genesis?: string;
  /** Who signs. Without it the cluster's wallet does, which takes the operator's access. */
  auth?: KeyPairConfig | { identity: Identity };
  /** Ends all requests and subscriptions. */
  signal?: AbortSignal;
  /** Hears of each batch that is bought, as when `files.put` finds none that fits. */
  onBatchBought?(batch: BatchReport): void;
  /** Hears of readers of an encrypted stream who get no key. By default that is a process warning. */
  onWarning?(warning: string): void;
};

export const DEFAULT_API = 'http://127.0.0.1:1633';

export function parseApiUrl(text: string): URL {
  const written = text.includes('://') ? text.trim() : `http://${text.trim()}`;
  if (URL.canParse(written) && /^https?:/i.test(written)) return new URL(written);
  throw new Refusal(
    'malformed',
    `${quote(text)} is no address of an API. Give a URL such as ${DEFAULT_API}.`,
  );
}

/**
 * A Skep cluster. Files, messages, balances and receipts are verified. Lists and reports are the node's word.
 */
export class SkepClient {
  readonly vaults: Vaults;
  readonly files: Files;
  readonly batches: Batches;
  readonly streams: Streams;
  readonly token: Token;
  readonly proofs: Proofs;
  readonly tenants: Tenants;
  readonly accessKeys: AccessKeys;
  /** @internal */
  readonly session: Session;

  constructor({
    url = DEFAULT_API,
    token,
    genesis,
    auth,
    signal,
    onBatchBought,
    onWarning,
  }: ClientOptions = {}) {
    const nodes = [url].flat().map((node) => parseApiUrl(String(node)));
    if (nodes.length === 0)
      throw new Refusal('malformed', 'The list of URLs is empty. Name at least one node.');
    const identity = !auth ? null : 'identity' in auth ? auth.identity : identityFrom(auth);
    this.session = new Session(
      new ApiClient(nodes, token, signal),
      identity,
      genesis === undefined ? undefined : parseHex(genesis, 32, 'genesis hash'),
    );
    const state = new TrustedState(this.session);
    this.batches = new Batches(this.session, onBatchBought);
    this.files = new Files(this.session, this.batches);
    this.streams = new Streams(this.session, state, onWarning);
    this.token = new Token(this.session, state);
    this.proofs = new Proofs(this.session, state);
    const routes = new VaultRoutes(this.session);
    this.vaults = new Vaults(routes, this.files, this.proofs);
    this.tenants = new Tenants(routes);
    this.accessKeys = new AccessKeys(routes);
  }

  async genesis(): Promise<string> {
    return hex(await this.session.genesis());
  }
}
