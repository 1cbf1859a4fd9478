import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { scratchFolder } from '../harness/cleanup.js';
import { call } from '../harness/http.js';
import { NodeProcess } from '../harness/node.js';
import { Child } from '../harness/processes.js';
import { drain, MIB, median, randomPieces, rate, result, seconds } from './measure.js';

const SIZE = 256;
const ROUNDS = 5;

/** A durable upload and a verified download, each beside the plain server, taking turns. */
export async function transfer() {
  const plain = new Child(process.execPath, [
    fileURLToPath(new URL('plain-server.js', import.meta.url)),
    scratchFolder(),
  ]);
  const [plainUrl] = await plain.printed(/http\S+/);
  const node = await NodeProcess.start({ hasher: 'native' });
  const batch = await node.buyBatch(24);

  const rounds = [];
  // The first round warms both servers up, and is not counted.
  for (let round = 0; round <= ROUNDS; round++) {
    const body = [...randomPieces(SIZE)];
    let name;
    let reference;
    rounds.push({
      plainUp: await seconds(async () => ({ name } = (await call(plainUrl, { method: 'POST', body })).json)),
      up: await seconds(async () => {
        reference = await node.upload(batch, body);
      }),
      plainDown: await seconds(() => drain(`${plainUrl}/${name}`, SIZE * MIB)),
      down: await seconds(() => drain(`${node.api}/bytes/${reference}`, SIZE * MIB)),
    });
  }
  const speed = (name) => SIZE / median(rounds.slice(1).map((round) => round[name]));
  const compare = (work, ours, theirs, target) =>
    result(work, rate(speed(ours)), `plain server, ${rate(speed(theirs))}`, {
      ratio: speed(ours) / speed(theirs),
      ...target,
    });
  return [
    compare(`Durable ${SIZE} MiB upload`, 'up', 'plainUp', { atLeast: 0.15 }),
    compare(`Verified ${SIZE} MiB download`, 'down', 'plainDown'),
  ];
}

/** The node's peak resident memory, as Linux has counted it, after a 2 GiB upload and its download. */
export async function memory() {
  if (process.platform !== 'linux') throw new Error('The memory benchmark reads /proc, so it needs Linux.');
  const node = await NodeProcess.start({ hasher: 'native' });
  const reference = await node.upload(await node.buyBatch(24), randomPieces(2048));
  await drain(`${node.api}/bytes/${reference}`, 2048 * MIB);
  const peak =
    Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${node.child.process.pid}/status`, 'utf8'))[1]) / 1024;
  return [
    result('Peak memory, 2 GiB up and down', `${peak.toFixed(0)} MiB`, 'limit, 600 MiB', {
      ratio: peak / 600,
      atMost: 1,
    }),
  ];
}
