import type { Logger } from 'pino';
import type { Archives } from '../cluster/archives.ts';
import type { LocalChunks } from '../cluster/local-chunks.ts';
import type { Issuers, LogServers } from '../cluster/log-servers.ts';
import type { LedgerRunner, Logs, NodeRunner } from '../cluster/logs.ts';
import type { MessageRouter } from '../cluster/message-router.ts';
import type { Peers } from '../cluster/peers.ts';
import type { Messenger } from '../cluster/protocol/endpoint.ts';
import type { Rebuilder } from '../cluster/rebuilder.ts';
import type { Replicator } from '../cluster/replicator.ts';
import type { Retriever } from '../cluster/retriever.ts';
import type { Throughput } from '../cluster/throughput.ts';
import type { SigningKey } from '../formats/keys/identity.ts';
import type { Hasher } from '../formats/swarm/chunk.ts';
import type { Halts } from '../log/halts.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import type { Localstore } from '../projections/localstore/localstore.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import type { Renewal } from './batches/renewal.ts';
import type { Timekeeper } from './time/timekeeper.ts';

/** All that a node wires up. It outlives an actor's restart, and each actor is given only what it needs. */
export type Services = {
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
  rebuilder: Rebuilder;
  throughput: Throughput;
  timekeeper: Timekeeper;
  renewal: Renewal | null;
};
