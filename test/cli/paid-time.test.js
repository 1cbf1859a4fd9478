import { beforeAll, expect, test } from 'vitest';
import { fileWith } from '../../harness/cluster.js';
import { NodeProcess } from '../../harness/node.js';
import { until } from '../../harness/processes.js';
import { generateIdentity } from '../../src/client/index.ts';
import { reasonOf } from '../support/data.js';
import { clientOf } from '../support/messages.js';

const DAY_MS = 86_400_000;

let node, client;
beforeAll(async () => {
  node = await NodeProcess.start({ 'block-time': '100ms', 'minimum-validity': 10 });
  client = clientOf(node);
});

const daysLeft = async (batchId) => (await client.batches.get(batchId)).batchTTL / 86_400;
const batchCount = async () => (await client.batches.list()).length;
const put = async (...flags) => (await node.skep('put', fileWith('a file'), '--json', ...flags)).json;

test('put pays for a year or for its duration, whatever other batches there are, and says until when', async () => {
  const long = await client.batches.buy({ duration: 7 * 365 * DAY_MS });
  const mutable = await client.batches.buy({ duration: 400 * DAY_MS, mutable: true });
  const [short, plain] = [await put('--duration', '2d'), await put()];
  expect(new Set([long, mutable, short, plain].map(({ batchID }) => batchID)).size).toBe(4);
  expect(await daysLeft(short.batchID)).toBeCloseTo(2.2, 1);
  expect(await daysLeft(plain.batchID)).toBeCloseTo(402.6, 1);
  expect((Date.parse(plain.paidUntil) - Date.now()) / DAY_MS).toBeCloseTo(402.6, 1);

  const { stderr } = await node.skep('put', fileWith('another'));
  expect(stderr).toMatch(/^Stored 7 B, paid for 403 days, until \d{4}-\d\d-\d\dT[\d:]+Z\.\n$/);
});

test('a batch that is a little short is topped up, and one bought for much less is left alone', async () => {
  const [nearly, half] = [
    await client.batches.buy({ duration: 30 * DAY_MS }),
    await client.batches.buy({ duration: 15 * DAY_MS }),
  ];
  expect((await client.batches.fitting(1000, 30 * DAY_MS)).batchID).toBe(nearly.batchID);
  expect(await daysLeft(nearly.batchID)).toBeCloseTo(30.3, 1);
  expect(await daysLeft(half.batchID)).toBeCloseTo(15, 1);
});

test('files that several clients store at once share one new batch', async () => {
  const before = await batchCount();
  const clients = [client, clientOf(node), clientOf(node)];
  await Promise.all(
    clients.flatMap(({ files }) => ['a', 'b', 'c'].map((text) => files.put(text, { duration: 90 * DAY_MS }))),
  );
  expect(await batchCount()).toBe(before + 1);
});

test('the duration counts from the end of a slow upload', async () => {
  const duration = 600_000;
  const { batchID } = await client.batches.buy({ duration: duration + 3000 });
  const msLeft = async () => (await client.batches.get(batchID)).batchTTL * 1000;
  async function* slowly() {
    yield Buffer.from('begun');
    await until(async () => (await msLeft()) < duration);
  }
  await client.files.put(slowly(), { duration });
  const { amount, usedChunks } = await client.batches.get(batchID);
  expect(usedChunks).toBe(1);
  expect(BigInt(amount)).toBeGreaterThan(await client.batches.amountFor(duration + 3000, {}));
});

test('a named batch that is too short is refused for a duration, and warned of without one', async () => {
  const { batchID: batch } = await client.batches.buy({ duration: DAY_MS / 2, mutable: true });
  expect(await reasonOf(client.files.put('x', { batch, duration: DAY_MS }))).toBe('batch_not_usable');
  expect(await reasonOf(client.files.put('x', { duration: Number.NaN }))).toBe('malformed');
  const { code, stderr } = await node.skep('put', fileWith('brief'), '--batch', batch);
  expect([code, stderr]).toEqual([0, expect.stringMatching(/lapses soon.*\n.*is mutable.*\n.*12 hours/)]);
});

test('without tokens, a longer batch is used, and never a shorter one', async () => {
  const { batches } = clientOf(node, generateIdentity('ECDSA_SECP256K1_EVM'));
  const long = await client.batches.buy({ duration: 100 * 365 * DAY_MS });
  expect((await batches.fitting(1000, 20 * 365 * DAY_MS)).batchID).toBe(long.batchID);
  await expect(batches.fitting(1000, 200 * 365 * DAY_MS)).rejects.toThrow('ask for a shorter duration');
});
