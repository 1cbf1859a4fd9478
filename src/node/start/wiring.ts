import { readFile, rm, writeFile } from 'node:fs/promises';
import { hex } from '../../base/bytes.ts';
import { isRefusal, Refusal } from '../../base/refusal.ts';
import { Issuers, LogServers } from '../../cluster/log-servers.ts';
import { MessageRouter } from '../../cluster/message-router.ts';
import { Peers } from '../../cluster/peers.ts';
import { Messenger } from '../../cluster/protocol/endpoint.ts';
import { ACTOR_NAMES } from '../../cluster/protocol/roles.ts';
import { Rebuilder } from '../../cluster/rebuilder.ts';
import { Replicator } from '../../cluster/replicator.ts';
import { Retriever } from '../../cluster/retriever.ts';
import { loadHasher } from '../../formats/swarm/hasher.ts';
import type { KeyValueStore } from '../../storage/key-value.ts';
import { Renewal } from '../batches/renewal.ts';
import { readKeyFile } from '../config/key-files.ts';
import { openProjectionStore } from '../projection-store.ts';
import { LogMark } from '../recovery/log-mark.ts';
import { openChunks } from '../recovery/open-chunks.ts';
import type { Services } from '../services.ts';
import { endsAnyRetention } from '../time/retention-times.ts';
import { Timekeeper } from '../time/timekeeper.ts';
import { markUpgrades } from '../upgrade.ts';
import { type Admission, checkWallet, found, join } from './admission.ts';
import { type Environment, type Startup, withRetries } from './environment.ts';
import { fence } from './fence.ts';
import { type NodeKeys, Runners } from './runners.ts';
import { syncState } from './state-sync.ts';

/** Brings the node into its cluster and level with its logs, and wires up what the actors need. */
export async function wireUp(startup: Startup, environment: Environment): Promise<Services> {
  const { config, logger, teardown } = startup;
  const { folder, bus } = environment;
  const hasher = await loadHasher(config.hasher);
  const keys = await loadKeys(startup, environment);
  const store = await openStore(environment);
  teardown.add(() => store.close());
  if (config.stateSync) await syncState(startup, environment, store);

  const runners = await Runners.open(startup, environment, store, keys, () => timekeeper.entryTime());
  const { ledger, ledgerRunner, halts } = runners;
  const timed = { logger, ledger, ledgerRunner, ...keys };
  const renewal = config.renewBatches
    ? new Renewal({ ...timed, expiryWarningMs: config.expiryWarning })
    : null;
  const timekeeper: Timekeeper = new Timekeeper({
    ...timed,
    bus,
    renewal,
    endsRetention: async (after, by) =>
      endsAnyRetention({ ledger, store, shards: await runners.openShards() }, after, by),
  });
  const admission: Admission = { startup, environment, runners, keys };
  if (!environment.identity && !environment.founding) await found(admission);
  await withRetries(startup, () => ledgerRunner.sync()).catch((error) => {
    const isKnown = ledger.size > 0 && ledger.roster.find(keys.nodeKey.address);
    if (!isKnown || !isRefusal(error, 'log_halted')) throw error;
  });
  await timekeeper.begin();
  const { overlay, signer } = await join(admission);
  const identity = { version: ledger.rulesVersion, cluster: bus.cluster, genesis: ledger.genesis, signer };
  if (identity.version > (environment.identity?.version ?? 0)) await folder.saveIdentity(identity);
  teardown.add(markUpgrades({ folder, ledger, logger }, identity));

  const { localstore, nodeRunner } = await runners.openLocalstore(overlay);
  const mark = await LogMark.open(folder, nodeRunner);
  await timekeeper.follow(nodeRunner);
  const isWritable = await fence(startup, bus, halts, nodeRunner, mark);
  const chunks = await openChunks(startup, { folder, localstore, nodeRunner, hasher, mark, isWritable });

  const messenger = new Messenger(bus, overlay, config.roles ?? ACTOR_NAMES);
  const peers = new Peers(messenger, ledger, keys.nodeKey, () => ledgerRunner.sync());
  const servers = new LogServers(ledger, peers);
  const base = {
    servers,
    ...keys,
    logger,
    messenger,
    hasher,
    ledger,
    localstore,
    ledgerRunner,
    nodeRunner,
    halts,
    chunks,
    peers,
    throughput: { uploaded: 0, downloaded: 0 },
  };
  const [issuers, retriever] = [new Issuers(ledger, servers), new Retriever(base)];
  return {
    ...base,
    store,
    timekeeper,
    renewal,
    logs: await runners.openLogs(nodeRunner),
    archives: environment.archives,
    issuers,
    messages: new MessageRouter(base),
    replicator: new Replicator(base),
    retriever,
    rebuilder: new Rebuilder({ ...base, issuers, retriever }),
  };
}

/**
 * A start that never joined may have left the projections of some other ledger. They may be deleted,
 * since projections hold nothing that the logs do not yield again.
 */
async function openStore({ folder, identity, founding }: Environment): Promise<KeyValueStore> {
  const directory = folder.pathOf('projections');
  if (identity) return openProjectionStore(directory);
  const marker = `${directory}/GENESIS`;
  const genesis = founding ? hex(founding.genesis) : '';
  if (!genesis || (await readFile(marker, 'utf8').catch(() => '')) !== genesis)
    await rm(directory, { recursive: true, force: true });
  const store = await openProjectionStore(directory);
  await writeFile(marker, genesis);
  return store;
}

async function loadKeys({ config }: Startup, { folder, identity, founding }: Environment): Promise<NodeKeys> {
  const node = await folder.key('node', config.keyPasswordFile);
  const cluster = config.clusterKeyFile
    ? { key: await readKeyFile(config.clusterKeyFile, config.keyPasswordFile), save: async () => {} }
    : await folder.key('cluster', config.keyPasswordFile);
  const keys = { nodeKey: node.key, wallet: cluster.key };
  checkWallet(founding?.parameters.wallet ?? null, keys);
  if (identity && !identity.signer.equals(node.key.address)) {
    throw new Refusal(
      'wrong_cluster',
      `keys/node.key in ${folder.path} is missing or is another node's. Restore it.`,
    );
  }
  await cluster.save();
  await node.save();
  return keys;
}
