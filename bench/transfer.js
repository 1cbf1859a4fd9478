import { randomBytes } from 'node:crypto';
import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { MerkleTree } from '@ethersphere/bee-js';
import { scratchFolder } from '../harness/cleanup.js';
import { call, send } from '../harness/http.js';
import { NodeProcess } from '../harness/node.js';
import { Child } from '../harness/processes.js';
import { afterWarmUp, drain, MIB, peakMemory, randomPieces, rate, result, seconds } from './measure.js';

const SIZE = 256;
const ROUNDS = 5;

const CLIENTS = 64;
const UPLOADS_EACH = 100;
export const UPLOADS_PER_ROUND = CLIENTS * UPLOADS_EACH;

export async function plainServer() {
  const folder = scratchFolder();
  const plain = new Child(process.execPath, [
    fileURLToPath(new URL('plain-server.js', import.meta.url)),
    folder,
  ]);
  const [url] = await plain.printed(/http\S+/);
  return {
    upload: async (body) => (await call(url, { method: 'POST', body })).json.name,
    drain: (name, bytes) => drain(`${url}/${name}`, bytes),
    /** Its next file then reuses their pages. Untouched ones would slow it fourfold on some virtual machines. */
    deleteFiles() {
      for (const name of readdirSync(folder)) rmSync(join(folder, name));
    },
  };
}

/** The seconds of one upload and one download, each beside the plain server's. */
export async function transferRound(plain, node, batch) {
  const body = [...randomPieces(SIZE)];
  const stored = {};
  plain.deleteFiles();
  return {
    plainUp: await seconds(async () => Object.assign(stored, { name: await plain.upload(body) })),
    up: await seconds(async () => Object.assign(stored, { reference: await node.upload(batch, body) })),
    plainDown: await seconds(() => plain.drain(stored.name, SIZE * MIB)),
    down: await seconds(() => drain(`${node.api}/bytes/${stored.reference}`, SIZE * MIB)),
  };
}

export async function transfer() {
  const [plain, node] = [await plainServer(), await NodeProcess.start({ hasher: 'native' })];
  const batch = await node.buyBatch(24);
  const typical = await afterWarmUp(ROUNDS, () => transferRound(plain, node, batch));
  const content = Buffer.concat([...randomPieces(SIZE)]);
  const [speed, beeJs] = [
    (name) => SIZE / typical(name),
    SIZE / (await seconds(() => MerkleTree.root(content))),
  ];
  const compare = (work, ours, theirs, atLeast) =>
    result(work, rate(speed(ours)), `plain server, ${rate(speed(theirs))}`, {
      ratio: speed(ours) / speed(theirs),
      atLeast,
    });
  return [
    compare(`Durable ${SIZE} MiB upload`, 'up', 'plainUp', 0.3),
    compare(`Verified ${SIZE} MiB download`, 'down', 'plainDown', 0.4),
    result('Durable upload', rate(speed('up')), `bee-js only hashing, ${beeJs.toFixed(2)} MiB/s`, {
      ratio: speed('up') / beeJs,
      atLeast: 25,
    }),
  ];
}

export function timeSmallUploads(upload) {
  const bodies = Array.from({ length: CLIENTS }, () =>
    Array.from({ length: UPLOADS_EACH }, () => randomBytes(4096)),
  );
  const client = async (own) => {
    for (const body of own) await upload(body);
  };
  return seconds(() => Promise.all(bodies.map(client)));
}

export async function smallUploads() {
  const [plain, node] = [await plainServer(), await NodeProcess.start({ hasher: 'native' })];
  const batch = await node.buyBatch(24);
  const typical = await afterWarmUp(ROUNDS, async () => ({
    plain: await timeSmallUploads(plain.upload),
    ours: await timeSmallUploads((body) => node.upload(batch, body)),
  }));
  const [ours, theirs] = ['ours', 'plain'].map((name) => UPLOADS_PER_ROUND / typical(name));
  return [
    result(
      `4 KiB uploads from ${CLIENTS} clients`,
      `${ours.toFixed(0)} a second`,
      `plain server, ${theirs.toFixed(0)} a second`,
      { ratio: ours / theirs, atLeast: 0.5 },
    ),
  ];
}

/** So many clients that ask for a file and do not read it, and then as many that upload at once. */
async function peakUnderCrowd(clients) {
  const node = await NodeProcess.start({ hasher: 'native' });
  const batch = await node.buyBatch(24);
  const reference = await node.upload(batch, randomPieces(64));
  const crowd = (request) => Promise.all(Array.from({ length: clients }, request));
  const stalled = await crowd(() => send(`${node.api}/bytes/${reference}`));
  const uploads = await crowd(() => node.tryUpload(batch, randomPieces(2)));
  const answers = [...stalled.map(({ statusCode: status, headers }) => ({ status, headers })), ...uploads];
  const odd = answers.find(
    ({ status, headers }) => status >= 300 && !([429, 503].includes(status) && headers['retry-after']),
  );
  if (odd)
    throw new Error(`A request got ${odd.status}, with the Retry-After ${odd.headers['retry-after']}.`);
  const memory = peakMemory(node.child);
  for (const response of stalled) response.destroy();
  await node.kill();
  return memory;
}

export async function overload() {
  const [full, overrun] = [await peakUnderCrowd(256), await peakUnderCrowd(1024)];
  return [
    result(
      'Peak memory under 2,048 clients',
      `${overrun.toFixed(0)} MiB`,
      `under 512, at the limits, ${full.toFixed(0)} MiB`,
      { ratio: overrun / full, atMost: 1.25 },
    ),
  ];
}
