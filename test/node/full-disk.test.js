import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect } from 'nats';
import { beforeEach, expect, test } from 'vitest';
import { onCleanup } from '../../harness/cleanup.js';
import { startNats } from '../../harness/nats.js';
import { DAY_AMOUNT, NodeProcess } from '../../harness/node.js';
import { seededBytes } from '../support/data.js';
import { HEALTHY, healthOf, readinessOf } from '../support/health.js';
import { noSmallDisk, smallDisk } from '../support/small-disk.js';

beforeEach(({ skip }) => skip(noSmallDisk !== null, noSmallDisk));

const SMALL = { 'min-free-disk': '0', 'stamp-shards': 1, 'message-shards': 1 };
const FILE = seededBytes(300_000, 'kept');

/** The first few may fit the last block of a file that is already there. */
async function buyUntilRefused(node) {
  for (;;) {
    const response = await node.call(`/stamps/${DAY_AMOUNT}/17`, { method: 'POST' });
    if (response.status !== 201) return response;
  }
}

const full = (remedy) => ({
  readiness: 400,
  problem: expect.stringMatching(new RegExp(`no space left.*${remedy}`)),
  doctor: 'problem',
  metric: 0,
});

test('a node whose disk fills answers 507, goes on reading, and recovers once there is space', async () => {
  const disk = await smallDisk();
  const node = await NodeProcess.start({ ...SMALL, 'data-dir': join(disk.folder, 'node') });
  const batch = await node.buyBatch();
  const reference = await node.upload(batch, FILE);

  disk.fill();
  // Its entry is larger than a block, so it is NATS that meets the full disk first.
  const refused = await node.tryUpload(batch, seededBytes(2_000_000, 'refused'));
  expect([refused.status, refused.json.reason]).toEqual([507, 'storage_full']);
  expect(await healthOf(node)).toEqual(full('writes resume by themselves'));
  expect((await node.tryUpload(batch, 'small')).status).toBe(507);
  expect(await node.download(reference)).toEqual(FILE);

  disk.free();
  await expect.poll(() => readinessOf(node)).toBe(200);
  await expect.poll(() => healthOf(node)).toEqual(HEALTHY);
  expect(await node.download(await node.upload(batch, 'after'))).toEqual(Buffer.from('after'));
  expect((await node.audit()).findings).toEqual([]);
});

test('a node starts on a full disk, serves its files, and is not held to that size later', async () => {
  const disk = await smallDisk();
  const node = await NodeProcess.start({ ...SMALL, 'data-dir': join(disk.folder, 'node') });
  const batch = await node.buyBatch();
  const reference = await node.upload(batch, FILE);
  for (const end of ['stop', 'kill']) {
    await node[end]();
    disk.fill();
    await node.start();
    expect(await node.download(reference)).toEqual(FILE);
  }

  disk.free();
  const { natsUrl } = await node.status();
  const pass = readFileSync(join(node.dataDir, 'nats', 'password'), 'utf8');
  const connection = await connect({ servers: natsUrl, user: 'skep', pass });
  onCleanup(() => connection.close());
  // The server grants a reservation only within its own limit.
  const { streams } = await connection.jetstreamManager();
  await streams.add({ name: 'RESERVED', max_bytes: 2 ** 30 });
  await expect.poll(async () => (await node.tryUpload(batch, 'after')).status).toBe(201);
  expect((await node.audit()).findings).toEqual([]);
});

test("an outside server's full disk is named with its remedy, and a node still starts to be read", async () => {
  const disk = await smallDisk();
  const { url, servers } = await startNats(1, [], { storeDir: disk.folder });
  const node = await NodeProcess.start({ ...SMALL, 'nats-url': url });
  const batch = await node.buyBatch();
  const reference = await node.upload(batch, FILE);

  disk.fill();
  const { status, json } = await buyUntilRefused(node);
  expect([status, json.message]).toEqual([507, expect.stringContaining('restart that server')]);
  expect(await healthOf(node)).toEqual(full('restart that server'));
  await node.stop();
  await node.start();
  expect(await node.download(reference)).toEqual(FILE);

  disk.free();
  await servers[0].kill();
  await servers[0].start();
  await expect.poll(() => healthOf(node)).toEqual(HEALTHY);
  await node.buyBatch();
  expect((await node.audit()).findings).toEqual([]);
});
