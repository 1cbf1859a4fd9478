import { randomBytes } from 'node:crypto';
import { NodeProcess } from '../harness/node.js';
import { afterWarmUp, median, peakMemory, randomPieces, rate, result, seconds } from './measure.js';
import { timeSmallUploads, UPLOADS_PER_ROUND } from './transfer.js';

const SIZE = 256;
const ROUNDS = 5;
const CLIENTS = 64;
const PAGE = 1000;
const PAGES_TIMED = 40;
const [FEW, MANY] = [2000, 200_000];

async function vaultOn(node, name) {
  await node.json(`/skep/vaults/${name}`, { method: 'POST' });
  return {
    put: (key, body) => node.succeed(`/skep/vaults/${name}/object?key=${key}`, { method: 'PUT', body }),
    page: (after) => node.json(`/skep/vaults/${name}/objects?limit=${PAGE}&startAfter=${after}`),
  };
}

export async function objects() {
  const node = await NodeProcess.start({ hasher: 'native' });
  const [batch, vault] = [await node.buyBatch(24), await vaultOn(node, 'bench')];
  const newKey = () => randomBytes(12).toString('hex');
  const small = await afterWarmUp(ROUNDS, async () => ({
    files: await timeSmallUploads((body) => node.upload(batch, body)),
    objects: await timeSmallUploads((body) => vault.put(newKey(), body)),
  }));
  const timeLarge = (upload) => {
    const body = [...randomPieces(SIZE)];
    return seconds(() => upload(body));
  };
  const large = await afterWarmUp(ROUNDS, async () => ({
    files: await timeLarge((body) => node.upload(batch, body)),
    objects: await timeLarge((body) => vault.put(newKey(), body)),
  }));
  const perSecond = (name) => `${(UPLOADS_PER_ROUND / small(name)).toFixed(0)} a second`;
  return [
    result(
      `4 KiB objects from ${CLIENTS} clients`,
      perSecond('objects'),
      `POST /bytes, ${perSecond('files')}`,
      {
        ratio: small('files') / small('objects'),
        atLeast: 0.5,
      },
    ),
    result(
      `${SIZE} MiB object`,
      rate(SIZE / large('objects')),
      `POST /bytes, ${rate(SIZE / large('files'))}`,
      {
        ratio: large('files') / large('objects'),
        atLeast: 0.9,
      },
    ),
  ];
}

export async function listing() {
  const node = await NodeProcess.start({ hasher: 'native' });
  const keyOf = (number) => `records/${String(number).padStart(6, '0')}.json`;
  const filled = async (name, count) => {
    const vault = await vaultOn(node, name);
    let next = 0;
    const client = async () => {
      while (next < count) await vault.put(keyOf(next++), randomBytes(100));
    };
    await Promise.all(Array.from({ length: CLIENTS }, client));
    return async (round) => {
      const { objects: listed } = await vault.page(
        keyOf(Math.floor((round * (count - PAGE - 1)) / PAGES_TIMED)),
      );
      if (listed.length !== PAGE) throw new Error(`A page has ${listed.length} names instead of ${PAGE}.`);
    };
  };
  const [few, many] = [await filled('few', FEW), await filled('many', MANY)];
  const times = { few: [], many: [] };
  for (let round = 0; round < PAGES_TIMED; round++) {
    times.few.push(await seconds(() => few(round)));
    times.many.push(await seconds(() => many(round)));
  }
  const [ours, theirs, memory] = [median(times.many), median(times.few), peakMemory(node.child)];
  const milliseconds = (time) => `${(time * 1000).toFixed(1)} ms`;
  return [
    result(
      'A page of 1,000 names among 200,000',
      milliseconds(ours),
      `among 2,000, ${milliseconds(theirs)}`,
      { ratio: ours / theirs, atMost: 2 },
    ),
    result('Peak memory with 200,000 objects', `${memory.toFixed(0)} MiB`, 'the aim, 600 MiB', {
      ratio: memory / 600,
      atMost: 1,
    }),
  ];
}
