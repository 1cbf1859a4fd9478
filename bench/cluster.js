import { randomBytes } from 'node:crypto';
import { cleanupScope } from '../harness/cleanup.js';
import { Cluster } from '../harness/cluster.js';
import { NodeProcess } from '../harness/node.js';
import { until } from '../harness/processes.js';
import { median, percentile, randomPieces, rate, result, seconds } from './measure.js';

const ROUNDS = 3;

async function inRounds(measure) {
  const rounds = [];
  while (rounds.length < ROUNDS) {
    const cleanUp = cleanupScope();
    rounds.push(await measure().finally(cleanUp));
  }
  return (name) => median(rounds.map((round) => round[name]));
}

/** A second node pulls all that the first has stored, beside the rate at which that was uploaded. */
export async function catchUp() {
  const size = 1024;
  const typical = await inRounds(async () => {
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
  const typical = await inRounds(async () => {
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
