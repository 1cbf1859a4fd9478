import { randomBytes } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import { Cluster } from '../harness/cluster.js';
import { NodeProcess } from '../harness/node.js';
import { until } from '../harness/processes.js';
import {
  afterWarmUp,
  cpuSeconds,
  inRounds,
  percentile,
  randomPieces,
  rate,
  result,
  seconds,
} from './measure.js';

const ROUNDS = 3;

/** Each upload starts with both clusters at rest. */
export async function threeNodes() {
  const size = 256;
  const [one, three] = [
    await Cluster.start(1, { hasher: 'native' }),
    await Cluster.start(3, { hasher: 'native' }),
  ];
  const batches = new Map();
  for (const cluster of [one, three]) batches.set(cluster, await cluster.nodes[0].buyBatch(24));
  const typical = await afterWarmUp(5, async () => {
    const body = [...randomPieces(size)];
    const time = async (cluster) => {
      const upload = await seconds(() => cluster.nodes[0].upload(batches.get(cluster), body));
      await quiet(cluster);
      return upload;
    };
    return { one: await time(one), three: await time(three) };
  });
  const [alone, together] = [size / typical('one'), size / typical('three')];
  return [
    result('Upload to three nodes with three replicas', rate(together), `one node, ${rate(alone)}`, {
      ratio: together / alone,
      atLeast: 0.25,
    }),
  ];
}

/** Resolves once the nodes have settled and use next to no processor time. */
export async function quiet(cluster) {
  await cluster.settled();
  const used = () => cluster.nodes.reduce((sum, { child }) => sum + cpuSeconds(child), 0);
  await until(async () => {
    const before = used();
    await delay(1200);
    return used() - before < 0.06 * cluster.nodes.length;
  }, 'the nodes to come to rest');
}

/** A second node pulls all that the first has stored, beside the rate at which that was uploaded. */
export async function catchUp() {
  const size = 1024;
  const typical = await inRounds(ROUNDS, async () => {
    const cluster = await Cluster.start(1, { hasher: 'native' });
    const [first] = cluster.nodes;
    const batch = await first.buyBatch(24);
    const body = [...randomPieces(size)];
    const upload = await seconds(() => first.upload(batch, body));
    const { reserve } = await first.status();
    const catchUp = await seconds(async () => {
      const second = await cluster.add();
      await until(
        async () => (await second.json('/status')).reserveSize === reserve,
        'the new node',
        600_000,
      );
    });
    return { upload, catchUp };
  });
  const [upload, pull] = [size / typical('upload'), size / typical('catchUp')];
  return [
    result(`New node catching up on ${size} MiB`, rate(pull), `upload to one node, ${rate(upload)}`, {
      ratio: pull / upload,
      atLeast: 0.5,
    }),
  ];
}

/**
 * One client's 64 KiB uploads while the collector evicts, beside the same on an idle node. An expired
 * batch fills the cache, and a restart with a capacity of 0 has all of it collected.
 */
export async function collection() {
  const typical = await inRounds(ROUNDS, async () => {
    const node = await NodeProcess.start({ hasher: 'native', 'block-time': '1s', 'minimum-validity': 1 });
    const lasting = await node.buyBatch(24);
    await node.upload(await node.buyBatch(24, 24_000n * 20n), randomPieces(512));
    await until(async () => (await node.status()).reserve === 0, 'the batch to expire', 600_000);

    const latenciesAfterRestart = async (options, isOver) => {
      await node.stop();
      await node.start(options);
      const latencies = [];
      while (latencies.length % 20 > 0 || !(await isOver(latencies))) {
        const body = randomBytes(64 * 1024);
        latencies.push(1000 * (await seconds(() => node.upload(lasting, body))));
      }
      // Both processes are fresh, and compile their code during the first uploads.
      return latencies.slice(100);
    };
    const usual = await latenciesAfterRestart({}, ({ length }) => length >= 1100);
    const collecting = await latenciesAfterRestart(
      { 'cache-capacity': 0 },
      async () => (await node.status()).gcSize === 0,
    );
    if (collecting.length < 200)
      throw new Error(`The collection was over after ${collecting.length} uploads: too few for a p99.`);
    return { usual: percentile(usual, 0.99), collecting: percentile(collecting, 0.99) };
  });
  const [usual, collecting] = [typical('usual'), typical('collecting')];
  return [
    result(
      'Upload p99 during collection',
      `${collecting.toFixed(1)} ms`,
      `idle node, ${usual.toFixed(1)} ms`,
      { ratio: collecting / usual, atMost: 2 },
    ),
  ];
}
