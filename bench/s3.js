import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { scratchFolder } from '../harness/cleanup.js';
import { fileWith } from '../harness/cluster.js';
import { send } from '../harness/http.js';
import { freePort } from '../harness/nats.js';
import { NodeProcess } from '../harness/node.js';
import { Child, until } from '../harness/processes.js';
import { s3AccessOf, signed } from '../test/support/s3.js';
import { installFromCondaForge } from '../test/support/tools.js';
import { afterWarmUp, MIB, peakMemory, randomPieces, rate, result, seconds } from './measure.js';

/** With SKEP_BENCH_SMALL set, it only shows that the scenario runs. */
const [LARGE_MIB, HUGE_MIB, ROUNDS] = process.env.SKEP_BENCH_SMALL ? [64, 256, 2] : [256, 5120, 5];
const CLIENTS = 64;
const OBJECTS_EACH = 40;

/** Both servers get the same requests from the same small client, which costs less than an SDK. */
function bucketAt(name, access) {
  async function ask(method, path, { body, size = 0, expectedBytes } = {}) {
    const { headers } = signed(access, method, `/bench${path}`, {
      headers: method === 'PUT' ? { 'content-length': size } : {},
    });
    const response = await send(`${access.s3Url}/bench${path}`, { method, headers, body });
    if (response.statusCode !== 200)
      throw new Error(`${method} ${path} got ${response.statusCode} from ${name}: ${await text(response)}`);
    let received = 0;
    for await (const piece of response) received += piece.length;
    if (received !== (expectedBytes ?? received))
      throw new Error(`${method} ${path} got ${received} bytes from ${name}.`);
  }
  return {
    create: () => ask('PUT', ''),
    put: (key, body, size) => ask('PUT', `/${key}`, { body, size }),
    get: (key, expectedBytes) => ask('GET', `/${key}`, { expectedBytes }),
  };
}

async function startSkep() {
  const node = await NodeProcess.start({ hasher: 'native' });
  const key = await node.json('/skep/access-keys', {
    method: 'POST',
    body: JSON.stringify({ rateLimit: 1_000_000 }),
  });
  const bucket = bucketAt('Skep', await s3AccessOf(node, key));
  await bucket.create();
  return { node, bucket };
}

/** On loopback and without telemetry. How it stores is left to its defaults. */
async function startSeaweed() {
  const weed = process.env.SKEP_BENCH_WEED ?? join(await installFromCondaForge('seaweedfs'), 'weed');
  const [folder, accessKey, secretKey] = [scratchFolder(), 'bench', randomBytes(16).toString('hex')];
  const identities = [
    { name: 'bench', credentials: [{ accessKey, secretKey }], actions: ['Admin', 'Read', 'Write', 'List'] },
  ];
  const flags = {
    dir: folder,
    ip: '127.0.0.1',
    'ip.bind': '127.0.0.1',
    'master.telemetry': false,
    'volume.max': 64,
    'master.volumeSizeLimitMB': 1024,
    s3: true,
    's3.config': fileWith(JSON.stringify({ identities })),
    's3.port.iceberg': 0,
    's3.localSocket': join(folder, 's3.sock'),
    'filer.localSocket': join(folder, 'filer.sock'),
  };
  for (const server of ['master', 'volume', 'filer', 's3'])
    for (const port of ['port', 'port.grpc']) flags[`${server}.${port}`] = await freePort();
  const child = new Child(
    weed,
    ['server', ...Object.entries(flags).map(([name, value]) => `-${name}=${value}`)],
    { cwd: folder },
  );
  const bucket = bucketAt('SeaweedFS', {
    s3Url: `http://127.0.0.1:${flags['s3.port']}`,
    accessKeyId: accessKey,
    secretAccessKey: secretKey,
  });
  // It fails some of the first parallel puts, while it makes the bucket's volumes.
  const burst = () =>
    Promise.all(
      Array.from({ length: CLIENTS }, (_, index) => bucket.put(`first-${index}`, randomBytes(4096), 4096)),
    );
  for (const step of [bucket.create, burst])
    await until(
      () =>
        step().then(
          () => true,
          () => !child.running && Promise.reject(new Error(child.stderr)),
        ),
      'SeaweedFS to start',
    );
  return bucket;
}

async function timeRound(bucket) {
  const newKey = () => randomBytes(12).toString('hex');
  const small = Array.from({ length: CLIENTS }, () =>
    Array.from({ length: OBJECTS_EACH }, () => [newKey(), randomBytes(4096)]),
  );
  const timeSmall = (ask) =>
    seconds(() =>
      Promise.all(
        small.map(async (own) => {
          for (const [key, body] of own) await ask(key, body);
        }),
      ),
    );
  const [key, pieces] = [newKey(), [...randomPieces(LARGE_MIB)]];
  return {
    smallPuts: await timeSmall((name, body) => bucket.put(name, body, body.length)),
    smallGets: await timeSmall((name, body) => bucket.get(name, body.length)),
    largePut: await seconds(() => bucket.put(key, pieces, LARGE_MIB * MIB)),
    largeGet: await seconds(() => bucket.get(key, LARGE_MIB * MIB)),
  };
}

export async function s3() {
  const servers = { ours: (await startSkep()).bucket, theirs: await startSeaweed() };
  const typical = await afterWarmUp(ROUNDS, async () => {
    const times = {};
    for (const [name, bucket] of Object.entries(servers))
      for (const [work, time] of Object.entries(await timeRound(bucket))) times[`${name} ${work}`] = time;
    return times;
  });
  const perSecond = (time) => `${((CLIENTS * OBJECTS_EACH) / time).toFixed(0)} a second`;
  const speed = (time) => rate(LARGE_MIB / time);
  return [
    [`S3: 4 KiB puts from ${CLIENTS} clients`, 'smallPuts', perSecond],
    [`S3: 4 KiB gets from ${CLIENTS} clients`, 'smallGets', perSecond],
    [`S3: put of ${LARGE_MIB} MiB`, 'largePut', speed],
    [`S3: get of ${LARGE_MIB} MiB`, 'largeGet', speed],
  ].map(([title, work, shown]) => {
    const [ours, theirs] = [typical(`ours ${work}`), typical(`theirs ${work}`)];
    return result(title, shown(ours), `SeaweedFS, ${shown(theirs)}`, { ratio: theirs / ours, atLeast: 0.5 });
  });
}

export async function s3Memory() {
  const { node, bucket } = await startSkep();
  await bucket.put('huge', randomPieces(HUGE_MIB), HUGE_MIB * MIB);
  await bucket.get('huge', HUGE_MIB * MIB);
  const memory = peakMemory(node.child);
  return [
    result(
      `S3: peak memory with an object of ${HUGE_MIB} MiB`,
      `${memory.toFixed(0)} MiB`,
      'the aim, 600 MiB',
      { ratio: memory / 600, atMost: 1 },
    ),
  ];
}
