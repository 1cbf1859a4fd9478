import type { Logger } from 'pino';
import type { Archives } from '../cluster/archives.ts';
import type { Issuers } from '../cluster/issuers.ts';
import type { LocalChunks } from '../cluster/local-chunks.ts';
import type { LogServers } from '../cluster/log-servers.ts';
import type { LedgerRunner, Logs, NodeRunner } from '../cluster/logs.ts';
import type { MessageRouter } from '../cluster/message-router.ts';
import type { Peers, Tallies } from '../cluster/peers.ts';
import type { Messenger } from '../cluster/protocol/endpoint.ts';
import type { Replicator } from '../cluster/replicator.ts';
import type { Retriever } from '../cluster/retriever.ts';
import type { SigningKey } from '../formats/keys/identity.ts';
import type { Hasher } from '../formats/swarm/hasher.ts';
import type { Halts } from '../log/log-follower.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import type { Localstore } from '../projections/localstore/localstore.ts';
import type { KeyValueStore } from '../storage/key-value.ts';

/** Bytes of chunks that clients have stored and read through this node. */
export type Throughput = { uploaded: number; downloaded: number };

/** What a node wires up for its actors. These outlive an actor's restart. Each actor picks its few. */
export type Parts = {
  logger: Logger;
  messenger: Messenger;
  hasher: Hasher;
  nodeKey: SigningKey;
  wallet: SigningKey;

  /** Holds the projections, which alone write their rows. */
  store: KeyValueStore;
  ledger: Ledger;
  localstore: Localstore;
  ledgerRunner: LedgerRunner;
  nodeRunner: NodeRunner;
  logs: Logs;
  archives: Archives;
  servers: LogServers;
  messages: MessageRouter;
  halts: Halts;

  chunks: LocalChunks;
  peers: Peers;
  issuers: Issuers;
  replicator: Replicator;
  retriever: Retriever;
  tallies: Tallies;
  throughput: Throughput;
};

/** Every actor reports and serves. */
export type Needs<Name extends keyof Parts> = Pick<Parts, 'logger' | 'messenger' | Name>;
