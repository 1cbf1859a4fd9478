import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { NodeProcess, SKEP } from '../harness/node.js';
import { until } from '../harness/processes.js';
import { fill } from './growth.js';
import { median, percentile, result } from './measure.js';

/** SKEP_BENCH_ROUND_MIB makes the smaller store smaller, and the other with it. */
const SMALL_MIB = Number(process.env.SKEP_BENCH_ROUND_MIB ?? 1024);
const ROUNDS = 15;
const CLIENTS = 4;
const TOKEN = 10n ** 18n;

/** From the entry that opened each claimed round to the one that closed it. */
function roundsOf({ api }, since) {
  const lines = execFileSync(process.execPath, [SKEP, 'events', '--log', 'ledger', '--json', '--api', api], {
    maxBuffer: 2 ** 28,
  });
  const rounds = [];
  for (const { time, event } of String(lines).trim().split('\n').map(JSON.parse))
    for (const { type, outcome } of event.effects ?? []) {
      if (type === 'RoundOpened') rounds.push({ start: new Date(time).getTime() });
      if (outcome === 'claimed') rounds.at(-1).end = new Date(time).getTime();
    }
  return rounds.filter(({ start, end }) => start >= since && end);
}

/** Stakes the node until it has played, with `work` going on meanwhile. */
async function playing(node, work = async () => {}) {
  const since = Date.now();
  const lastWon = async () => (await node.json('/redistributionstate')).lastWonRound;
  const { round } = await node.json('/redistributionstate');
  await node.succeed(`/stake/${TOKEN}`, { method: 'POST' });
  const outcome = await work();
  await until(async () => (await lastWon()) > round + ROUNDS);
  await until(async () => (await node.call('/stake', { method: 'DELETE' })).status === 200);
  return { rounds: roundsOf(node, since), outcome };
}

async function timeUploads(node, batch, milliseconds) {
  const [uploads, deadline] = [[], Date.now() + milliseconds];
  async function client() {
    while (Date.now() < deadline) {
      const [start, began] = [Date.now(), performance.now()];
      await node.upload(batch, randomBytes(4096));
      uploads.push({ start, took: performance.now() - began });
    }
  }
  await Promise.all(Array.from({ length: CLIENTS }, client));
  return uploads;
}

/** A round comes every 0.76 seconds here. Only the uploads that overlap one count as during a round. */
export async function rounds() {
  const node = await NodeProcess.start({ hasher: 'native', 'block-time': '5ms' });
  const batch = await node.buyBatch(26, 24_000n * 10n ** 8n);
  const lengths = [];
  for (const added of [SMALL_MIB, 9 * SMALL_MIB]) {
    await fill(node, batch, added);
    lengths.push(median((await playing(node)).rounds.map(({ start, end }) => end - start)));
  }
  await timeUploads(node, batch, 10_000);
  // In turns, since the store is still compacting after it was filled.
  const [idle, during] = [[], []];
  for (let turn = 0; turn < 3; turn++) {
    const { rounds: played, outcome } = await playing(node, () => timeUploads(node, batch, 8000));
    during.push(
      ...outcome.filter(({ start, took }) =>
        played.some((round) => start <= round.end && start + took >= round.start),
      ),
    );
    idle.push(...(await timeUploads(node, batch, 4000)));
  }
  const [ours, theirs] = [during, idle].map((uploads) =>
    percentile(
      uploads.map(({ took }) => took),
      0.99,
    ),
  );
  return [
    result(
      `A round with ${10 * SMALL_MIB} MiB stored`,
      `${lengths[1]} ms`,
      `with ${SMALL_MIB} MiB, ${lengths[0]} ms`,
      { ratio: lengths[1] / lengths[0], atMost: 2 },
    ),
    result(
      'p99 of 4 KiB uploads during a round',
      `${ours.toFixed(1)} ms`,
      `without a stake, ${theirs.toFixed(1)} ms`,
      { ratio: ours / theirs, atMost: 2 },
    ),
  ];
}
