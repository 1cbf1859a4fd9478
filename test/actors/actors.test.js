import { beforeAll, expect, test } from 'vitest';
import { createActor } from 'xstate';
import { startNats } from '../../harness/nats.js';
import { backgroundTask } from '../../src/actors/background-task.ts';
import { collect } from '../../src/base/collections.ts';
import { COLLECTOR, VALIDATOR } from '../../src/cluster/protocol/endpoints.ts';
import { ACTOR_NAMES } from '../../src/cluster/protocol/roles.ts';
import { hex, reasonOf } from '../support/data.js';
import { buyBatch, makeChunks, newCluster, runningMember } from '../support/members.js';
import { streamsOf } from '../support/streams.js';

let nats;
beforeAll(async () => {
  nats = await startNats();
});

async function setUp(options) {
  const flags = newCluster(nats, options);
  const node = await runningMember(flags);
  const { connection } = await streamsOf(nats.url, flags.cluster);
  const request = async (actor, endpoint, body) =>
    (
      await connection.request(
        `skep.${flags.cluster}.${actor}.${hex(node.services.peers.overlay)}.${endpoint}`,
        body,
        { timeout: 30_000 },
      )
    ).json();
  const services = async () => {
    const client = connection.services.client({ strategy: 'count', maxMessages: 5, maxWait: 30_000 });
    return (await collect(await client.info())).map(({ name }) => name).sort();
  };
  return { node, request, services, batchId: await buyBatch(node.services) };
}

test('the five actors are NATS services, and answer JSON in JSON', async () => {
  const { request, services, batchId } = await setUp();
  expect(await services()).toEqual(ACTOR_NAMES.map((name) => `skep-${name}`).sort());
  expect(
    await request(
      'publisher',
      'put',
      JSON.stringify({ batchId: hex(batchId), content: hex(Buffer.from('foo')) }),
    ),
  ).toEqual({
    reference: '2387e8e7d8a48c2a9339c97c1dc3461a9a7aa07e994c5cb8b38fd7c1b3e6ea48',
  });
  expect(await request('validator', 'claim', '')).toMatchObject({ chunks: 1, gcSize: 0 });
});

test('a malformed request gets an error reply and stops no actor', async () => {
  const { node, request } = await setUp();
  for (const body of ['nonsense', '[]', '{"batchId":5}', Buffer.of(0xc1, 0xc0), Buffer.of(0xff)]) {
    expect(await request('publisher', 'put', body)).toMatchObject({ code: 400, reason: 'malformed' });
  }
  const event = { type: 'ChunksFetched', addresses: [], places: [] };
  expect(await request('validator', 'record', JSON.stringify({ event }))).toMatchObject({
    reason: 'not_permitted',
  });
  expect(Object.values(node.actors).map(({ restarts }) => restarts)).toEqual([0, 0, 0, 0, 0]);
});

test('an actor that throws fails its pending requests, and a new one takes over', async () => {
  const { node, services, batchId } = await setUp();
  const { messenger, ledgerRunner, localstore } = node.services;
  const submit = ledgerRunner.submit;
  const arrived = new Promise((resolve) => {
    ledgerRunner.submit = () => new Promise(() => resolve());
  });
  const pending = reasonOf(messenger.ask(VALIDATOR.observe, { event: { type: 'BatchExpired', batchId } }));
  await arrived;
  Object.defineProperty(localstore, 'indexDigest', { configurable: true, get: () => JSON.parse('a fault') });
  expect([await reasonOf(messenger.ask(VALIDATOR.claim, {})), await pending]).toEqual([
    'internal',
    'no_answer',
  ]);

  delete localstore.indexDigest;
  ledgerRunner.submit = submit;
  await node.actors.validator.whenReady();
  expect(
    await reasonOf(node.publish({ kind: 'file', source: [Buffer.from('after')], batchId, deferred: false })),
  ).toBe('accepted');
  expect([node.actors.validator.restarts, new Set(await services()).size]).toEqual([1, 5]);
});

test('a fault in background work restarts its actor too', async () => {
  const { node } = await setUp();
  const { ledger } = node.services;
  ledger.dueBatchIds = () => {
    delete ledger.dueBatchIds;
    throw new TypeError('a fault');
  };
  await expect.poll(() => [node.actors.collector.restarts, node.actors.collector.ready]).toEqual([1, true]);
});

test('the collector starts at the capacity and evicts the least recently used down to 90%', async () => {
  const { node } = await setUp({ cacheCapacity: '2000' });
  const { retriever, localstore, messenger } = node.services;
  const chunks = await makeChunks(
    node.services,
    Array.from({ length: 2000 }, (_, seed) => seed),
  );
  await retriever.keep(chunks.slice(0, 1999), { repairsOnly: false });
  await retriever.fetch([chunks[0].address], { cache: true });
  expect([localstore.totals.gcSize, node.actors.collector.state]).toEqual([1999, 'idle']);

  await retriever.keep(chunks.slice(1999), { repairsOnly: false });
  await expect.poll(() => [localstore.totals.gcSize, node.actors.collector.state]).toEqual([1800, 'idle']);
  const locations = await localstore.locate(chunks.map(({ address }) => address));
  expect(locations.flatMap((location, index) => (location ? [] : index))).toEqual(
    Array.from({ length: 200 }, (_, index) => index + 1),
  );

  await retriever.keep(chunks.slice(1, 51), { repairsOnly: false });
  expect(await messenger.ask(COLLECTOR.collect, {})).toEqual({ gcSize: 1850, capacity: 2000 });
  await expect.poll(() => localstore.totals.gcSize).toBe(1800);
});

test('a background task with a rest of months does not spin', async () => {
  const timers = [];
  const clock = { setTimeout: (_, milliseconds) => timers.push(milliseconds), clearTimeout() {} };
  createActor(backgroundTask, { clock, input: { run: async () => {}, restMs: 90 * 86_400_000 } }).start();
  await expect.poll(() => timers).toEqual([2 ** 31 - 1]);
});
