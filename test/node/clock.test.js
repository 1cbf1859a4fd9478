import { expect, test } from 'vitest';
import { Cluster } from '../../harness/cluster.js';
import { startNats } from '../../harness/nats.js';
import { DAY_AMOUNT } from '../../harness/node.js';
import { wrongClock } from '../support/wrong-clock.js';

const HOUR = 3_600_000;
const DAY = 24 * HOUR;

/** One file under a batch of 90 minutes, and no room for cache, so that an expiry would evict it. */
async function setUp(nodeCount = 1, { days = 1 / 16, ...options } = {}) {
  const clock = await wrongClock((await startNats()).servers[0].port);
  const cluster = await Cluster.start(nodeCount, {
    nats: clock,
    'minimum-validity': 1,
    'cache-capacity': 0,
    'stamp-shards': 1,
    'message-shards': 1,
    ...options,
  });
  const [node] = cluster.nodes;
  const batch = await node.buyBatch(20, (DAY_AMOUNT * BigInt(days * 16)) / 16n);
  const reference = await node.upload(batch, 'paid for');
  const isKept = async () =>
    (await node.json(`/stamps/${batch}`)).exists && String(await node.download(reference)) === 'paid for';
  return { clock, cluster, node, batch, isKept };
}

const heldAt = (node) => async () => (await node.status()).heldJump?.since ?? null;
const clockCheckOf = async (node) =>
  (await node.json('/skep/doctor')).checks.find(({ name }) => name === 'Clock');

/** How far the latest entry of any log is ahead of the true time. */
async function leadOf(node) {
  const { logs } = await node.json('/skep/logs');
  const pages = await Promise.all(
    logs.map(({ name }) => node.json(`/skep/logs/${name}/entries?decode=true`)),
  );
  return (
    Math.max(...pages.flatMap(({ entries }) => entries.map(({ entry }) => Number(entry.header.time)))) -
    Date.now()
  );
}

test('a jump that comes while the node runs is held back, writes go on, and the audit passes', async () => {
  const { clock, node, batch, isKept } = await setUp();
  for (const offset of [730 * DAY, HOUR, -HOUR]) {
    clock.set(offset);
    await expect.poll(heldAt(node)).toBe('running');
    await expect.poll(() => node.log).toContain('after a jump of 730 days forward');
    await node.upload(batch, `written at ${offset}`);
    await node.buyBatch();
    expect(await clockCheckOf(node)).toMatchObject({
      verdict: 'problem',
      detail: expect.stringContaining('skep clock accept'),
    });
    clock.set(0);
    await expect.poll(heldAt(node)).toBe(null);
  }
  expect([await isKept(), (await leadOf(node)) <= 0]).toEqual([true, true]);
  const { findings, entriesAhead } = await node.audit();
  expect([findings, entriesAhead > 0]).toEqual([[], true]);
  expect((await node.skep('clock', 'accept', '--json')).json).toEqual({ accepted: null, unconfirmed: [] });
});

test('a batch that runs out during a jump takes no upload, and expires only once the clock is right', async () => {
  const { clock, node } = await setUp(1, { 'block-time': '100ms' });
  clock.set(HOUR);
  await expect.poll(heldAt(node)).toBe('running');
  const batch = await node.buyBatch(17, 24_000n);
  await expect.poll(() => node.json(`/stamps/${batch}`)).toMatchObject({ batchTTL: 0 });
  expect([
    (await node.tryUpload(batch, 'unpaid')).status,
    (await node.json(`/stamps/${batch}`)).exists,
  ]).toEqual([422, true]);
  clock.set(0);
  await expect.poll(() => node.json(`/stamps/${batch}`)).toMatchObject({ exists: false });
});

test('after a start two years off, reads go on and writes get 503 until the clock is right', async () => {
  const { clock, node, batch, isKept } = await setUp();
  for (const offset of [730 * DAY, -730 * DAY]) {
    await node.stop();
    clock.set(offset);
    await node.start();
    const refusals = [
      await node.tryUpload(batch, 'refused'),
      await node.call('/stamps/99000/20', { method: 'POST' }),
    ];
    for (const { status, json } of refusals)
      expect([status, json.message]).toEqual([503, expect.stringContaining('skep clock accept')]);
    expect([await heldAt(node)(), await isKept(), (await node.call('/readiness')).status]).toEqual([
      'start',
      true,
      400,
    ]);
    clock.set(0);
    await expect.poll(async () => (await node.tryUpload(batch, `taken after ${offset}`)).status).toBe(201);
  }
  expect([await isKept(), (await leadOf(node)) <= 0, (await node.audit()).findings]).toEqual([
    true,
    true,
    [],
  ]);
});

test.each([HOUR, -HOUR])(
  'a start %i ms off takes writes, and leaves no finding once that is put right',
  async (offset) => {
    const { clock, node, batch, isKept } = await setUp();
    await node.stop();
    clock.set(offset);
    await node.start();
    await node.upload(batch, 'before');
    await node.buyBatch();
    clock.set(0);
    // This reads the server's clock.
    await node.status();
    await expect.poll(heldAt(node)).toBe(null);
    await node.upload(batch, 'after');
    await node.buyBatch();
    expect([await isKept(), (await node.audit()).findings]).toEqual([true, []]);
    // After the hour ahead, the ledger's time waits for the clock.
    expect((await clockCheckOf(node)).verdict).toBe(offset > 0 ? 'warning' : 'ok');
  },
);

test('a start over a week later is held back only if a batch would end, and accepting it lasts', async () => {
  const { clock, node, batch, isKept } = await setUp(1, { days: 20 });
  const startAt = async (offset) => {
    await node.stop();
    clock.set(offset);
    await node.start();
    return heldAt(node)();
  };
  expect(await startAt(10 * DAY)).toBe(null);
  expect([await startAt(25 * DAY), await isKept()]).toEqual(['start', true]);
  const { code, stdout } = await node.skep('clock', 'accept');
  expect([code, stdout]).toEqual([0, expect.stringContaining('15 days forward')]);
  await expect.poll(async () => (await node.json(`/stamps/${batch}`)).exists).toBe(false);
  expect([await startAt(800 * DAY), (await node.skep('clock', 'accept')).code]).toEqual(['start', 0]);
  expect([await startAt(800 * DAY), (await node.audit()).findings]).toEqual([null, []]);
});

test('a member that restarts during a jump takes the time of one that ran, and one command accepts it on all', async () => {
  const { clock, cluster, node, isKept } = await setUp(2);
  const [, other] = cluster.nodes;
  clock.set(5 * DAY);
  await expect.poll(heldAt(node)).toBe('running');
  await other.stop();
  await other.start();
  await other.buyBatch();
  expect([await heldAt(other)(), await isKept(), (await leadOf(other)) <= 0]).toEqual([
    'running',
    true,
    true,
  ]);

  clock.set(-HOUR);
  await cluster.settled();
  expect(await other.skep('clock', 'accept', '--json')).toMatchObject({ code: 0, json: { unconfirmed: [] } });
  expect([await heldAt(node)(), await heldAt(other)()]).toEqual([null, null]);

  await other.stop();
  expect(await node.skep('clock', 'accept', '--json')).toMatchObject({
    code: 1,
    json: { unconfirmed: [other.overlay] },
  });
});

test('with --renew-batches, a batch outlasts the time that the node was off, but a false jump costs nothing', async () => {
  const { clock, node, isKept } = await setUp(1, { days: 4, 'renew-batches': true, 'expiry-warning': '1h' });
  const balance = async () => (await node.json('/wallet')).bzzBalance;
  const startAt = async (offset) => {
    await node.stop();
    clock.set(offset);
    await node.start();
  };
  await startAt(6 * DAY);
  expect([await heldAt(node)(), await isKept()]).toEqual([null, true]);
  const before = await balance();
  await startAt(730 * DAY);
  expect([await heldAt(node)(), await balance()]).toEqual(['start', before]);
  await node.skep('clock', 'accept');
  const { stamps } = await node.json('/stamps');
  expect([
    await isKept(),
    Math.round((stamps[0].batchTTL * 1000) / DAY),
    (await node.audit()).findings,
  ]).toEqual([true, 30, []]);
});
