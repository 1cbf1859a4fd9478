import { randomBytes } from 'node:crypto';
import { pino } from 'pino';
import { onCleanup, scratchFolder } from '../../harness/cleanup.js';
import { keyFile } from '../../harness/cluster.js';
import { proposeAs } from '../../src/cluster/proposals.ts';
import { NO_UPLOAD, signPostage } from '../../src/formats/swarm/stamp.ts';
import { shardOf } from '../../src/log/names.ts';
import { loadConfig } from '../../src/node/config/config.ts';
import { DataFolder } from '../../src/node/data-folder.ts';
import { SkepNode } from '../../src/node/skep-node.ts';
import { openEnvironment } from '../../src/node/start/environment.ts';
import { Teardown } from '../../src/node/start/teardown.ts';
import { wireUp } from '../../src/node/start/wiring.ts';
import { seededBytes } from './data.js';

// Members inside the test's own process, on a real NATS server and real RocksDB.

/** The flags of a new cluster on this server. */
export function newCluster(nats, flags = {}) {
  return {
    natsUrl: nats.url,
    cluster: `c${randomBytes(6).toString('hex')}`,
    clusterKeyFile: keyFile(),
    stampShards: '1',
    messageShards: '1',
    ...flags,
  };
}

async function withStartup(flags, start, signal = new AbortController().signal) {
  const config = await loadConfig({ ...flags, dataDir: flags.dataDir ?? scratchFolder() }, {});
  const teardown = new Teardown((error) => {
    throw error;
  });
  const stop = () => teardown.run();
  onCleanup(stop);
  const folder = await DataFolder.lock(config.dataDir);
  teardown.add(() => folder.unlock());
  const startup = {
    config,
    logger: pino({ level: 'silent' }),
    teardown,
    signal,
  };
  const member = await start(startup, folder).catch((error) => stop().then(() => Promise.reject(error)));
  return Object.assign(member, {
    stop,
    teardown,
    flags: { ...flags, dataDir: config.dataDir },
  });
}

/** A member's services without its actors, so that the test decides all that it does. */
export const bareMember = (flags, signal) =>
  withStartup(
    flags,
    async (startup, folder) => wireUp(startup, await openEnvironment(startup, folder)),
    signal,
  );

export const runningMember = (flags) =>
  withStartup(flags, (startup, folder) => SkepNode.start(startup, folder));

export function createBatchCommand(owner, changes = {}) {
  const amountPerChunk = 24_000n * 17_280n;
  return {
    type: 'CreateBatch',
    owner,
    salt: randomBytes(32),
    amountPerChunk,
    depth: 24,
    immutable: true,
    label: '',
    ...changes,
  };
}

export function transact({ ledgerRunner, wallet }, command, key = wallet) {
  return ledgerRunner.submit((draft) => proposeAs(key, draft, command));
}

export async function buyBatch(member, changes) {
  return (await transact(member, createBatchCommand(member.wallet.address, changes))).effects[1].batchId;
}

/** Moves this member's idea of the server's time forward, as if that much had passed. */
export function skipAhead({ messenger: { bus } }, milliseconds) {
  const { clock } = bus;
  const observe = clock.observe.bind(clock);
  clock.observe = (time) => observe(new Date(Date.parse(time) + milliseconds).toISOString());
  clock.reportedOffset += milliseconds;
  clock.accept();
}

export function makeChunks({ hasher }, seeds) {
  return hasher.hash(seeds.map((seed) => ({ span: 4096n, payload: seededBytes(4096, seed) })));
}

/** Allocates slots in the stamps log and signs them, as the issuer does. */
export async function stamp({ logs, wallet }, batchId, chunks, uploadId = NO_UPLOAD) {
  let slots;
  const shards = await logs.shardsOf('stamps');
  await shards[shardOf(batchId, shards.length)].runner.submit(async (draft) => {
    const allocation = await draft.allocate(
      batchId,
      chunks.map(({ address }) => address),
      uploadId,
    );
    slots = allocation.slots;
    return allocation.event;
  });
  return signPostage({ form: 'run', batchId, uploadId, slots }, wallet);
}
