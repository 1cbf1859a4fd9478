import { execFileSync } from 'node:child_process';
import { NodeProcess, SKEP } from '../harness/node.js';
import { Child, until } from '../harness/processes.js';
import { afterWarmUp, inRounds, median, peakMemory, randomPieces, rate, result, seconds } from './measure.js';
import { plainServer, transferRound } from './transfer.js';

const ROUNDS = 3;
const ROUND_MIB = 256;
const mebibytes = (value) => `${value.toFixed(0)} MiB`;

/** Uploads files of 512 MiB. Only the uploads are timed, and not the making of their bytes. */
export async function fill(node, batch, size) {
  let time = 0;
  for (let left = size; left > 0; left -= 512) {
    const body = [...randomPieces(Math.min(512, left))];
    time += await seconds(() => node.upload(batch, body));
  }
  return time;
}

/** One node with 1 GiB stored, and with 10 GiB. Each is the middle of its measured rounds. */
export async function scale() {
  const [plain, node] = [await plainServer(), await NodeProcess.start({ hasher: 'native' })];
  const batch = await node.buyBatch(26);
  const stages = [];
  let stored = 0;
  for (const gibibytes of [1, 10]) {
    const before = gibibytes * 1024 - 2.5 * ROUND_MIB;
    await fill(node, batch, before - stored);
    const typical = await afterWarmUp(ROUNDS, () => transferRound(plain, node, batch));
    stored = before + (ROUNDS + 1) * ROUND_MIB;
    const memory = peakMemory(node.child);
    const disk = Number.parseInt(execFileSync('du', ['-sk', node.dataDir]), 10) / 1024;
    const starts = [];
    while (starts.length < ROUNDS) {
      await node.stop();
      starts.push(await seconds(() => node.start()));
    }
    const start = median(starts);
    stages.push({ up: ROUND_MIB / typical('up'), down: ROUND_MIB / typical('down') });
    stages.at(-1).results = [
      result(`Start-up with ${gibibytes} GiB`, `${start.toFixed(2)} s`, 'limit, 2 s', {
        ratio: start / 2,
        atMost: 1,
      }),
      result(`Peak memory with ${gibibytes} GiB`, mebibytes(memory), 'limit, 600 MiB', {
        ratio: memory / 600,
        atMost: 1,
      }),
      result(`Disk use with ${gibibytes} GiB`, mebibytes(disk), `the data, ${mebibytes(stored)}`, {
        ratio: disk / stored,
        atMost: 1.2,
      }),
    ];
  }
  const [small, large] = stages;
  const compare = (work, name) =>
    result(`${work} with 10 GiB`, rate(large[name]), `with 1 GiB, ${rate(small[name])}`, {
      ratio: large[name] / small[name],
      atLeast: 0.75,
      atMost: 1.33,
    });
  return [compare('Upload', 'up'), compare('Download', 'down'), ...small.results, ...large.results];
}

/** The whole command, from its launch, on a history of uploads and on ten times that. */
export async function audit() {
  const size = 512;
  const node = await NodeProcess.start({ hasher: 'native' });
  const batch = await node.buyBatch(26);
  async function runAudit() {
    const child = new Child(process.execPath, [SKEP, 'audit', '--api', node.api]);
    let memory = 0;
    const time = await seconds(() =>
      until(
        () => {
          if (child.running) memory = Math.max(memory, peakMemory(child));
          return !child.running;
        },
        'the audit',
        600_000,
      ),
    );
    if ((await child.exited) !== 0) throw new Error(`The audit failed: ${child.stdout}${child.stderr}`);
    return { time, memory };
  }
  let uploads = await fill(node, batch, size);
  const short = await inRounds(ROUNDS, runAudit);
  uploads += await fill(node, batch, 9 * size);
  const long = await inRounds(ROUNDS, runAudit);
  const [made, replayed] = [(10 * size) / uploads, (10 * size) / long('time')];
  return [
    result('Audit of 5 GiB of uploads', rate(replayed), `as they were made, ${rate(made)}`, {
      ratio: replayed / made,
      atLeast: 1.5,
    }),
    result(
      "The audit's peak memory",
      mebibytes(long('memory')),
      `at a tenth of the history, ${mebibytes(short('memory'))}`,
      { ratio: long('memory') / short('memory'), atMost: 1.25 },
    ),
  ];
}
