import { rmSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { beforeAll, describe, expect, test } from 'vitest';
import { cleanupScope } from '../../harness/cleanup.js';
import { startNats } from '../../harness/nats.js';
import { releaseExpired } from '../../src/actors/collector/stamp-references.ts';
import { supervise } from '../../src/actors/supervisor.ts';
import { Exchange } from '../../src/actors/syncer/exchange.ts';
import { reserveProvider } from '../../src/actors/syncer/stream-provider.ts';
import { validator } from '../../src/actors/validator/validator.ts';
import { collect } from '../../src/base/collections.ts';
import { VALIDATOR } from '../../src/cluster/protocol/endpoints.ts';
import { stampRefsOf } from '../../src/cluster/protocol/stamped-chunks.ts';
import { proximity } from '../../src/formats/swarm/chunk.ts';
import { toggleRow } from '../../src/projections/localstore/digested-rows.ts';
import { LOCAL_SPACES } from '../../src/projections/localstore/rows.ts';
import { subscribePull, subscribePush } from '../../src/projections/localstore/subscriptions.ts';
import { hex, reasonOf, seededBytes } from '../support/data.js';
import { bareMember, buyBatch, makeChunks, newCluster, skipAhead, stamp } from '../support/members.js';

const HOUR = 3_600_000;

let nats;
beforeAll(async () => {
  nats = await startNats();
});

/** A member with only its validator running, so that nothing syncs or collects unasked. */
async function startMember(flags = newCluster(nats, { blockTime: '1h', minimumValidity: '1' })) {
  const member = await bareMember(flags);
  const input = { ...member, reserveCapacity: Number.POSITIVE_INFINITY, anchorIntervalMs: HOUR };
  const actor = supervise(validator, input, member.logger);
  member.teardown.add(() => actor.stop());
  await actor.whenReady();
  return member;
}

const buyFor = (member, hours) => buyBatch(member, { amountPerChunk: 24_000n * BigInt(hours) });
const record = (member, event) => member.messenger.ask(VALIDATOR.record, { event });
const range = (count, from = 0) => Array.from({ length: count }, (_, index) => from + index);

async function put(member, batchId, chunks, { deferred = false, uploadId } = {}) {
  await member.replicator.storeHere(
    { postage: await stamp(member, batchId, chunks, uploadId), bodies: chunks },
    { deferred },
  );
}

async function expireAfter(member, hours) {
  skipAhead(member, hours * HOUR);
  const due = await member.ledger.dueBatchIds(member.messenger.bus.clock.now(), 100);
  for (const batchId of due) await member.ledgerRunner.submit(() => ({ type: 'BatchExpired', batchId }));
  await releaseExpired(member, new AbortController().signal);
  return due.map(hex);
}

const rowsOf = ({ localstore }, space) => collect(localstore.store.scan({ prefix: Buffer.of(space) }));

/** Every counter against a full count of its rows. */
async function expectCountsToHold(member) {
  const count = async (space) => (await rowsOf(member, space)).length;
  const rowsDigest = Buffer.alloc(32);
  for (const space of Object.values(LOCAL_SPACES).filter((each) => each > LOCAL_SPACES.totals)) {
    for (const { key, value } of await rowsOf(member, space)) toggleRow(rowsDigest, key, value);
  }
  const { totals, reserveSize } = member.localstore;
  expect(totals).toMatchObject({
    gcSize: await count(LOCAL_SPACES.gc),
    chunks: await count(LOCAL_SPACES.retrieval),
    unsynced: await count(LOCAL_SPACES.push),
    rowsDigest,
  });
  const slotBits = (await rowsOf(member, LOCAL_SPACES.slotPage))
    .flatMap(({ value }) => [...value])
    .map((byte) => byte.toString(2).replaceAll('0', ''))
    .join('');
  expect([slotBits.length, totals.binSizes.reduce((sum, size) => sum + size)]).toEqual([
    totals.chunks,
    reserveSize,
  ]);
}

test('random puts, reads, expiries, collections and restarts keep gcSize true and every paid chunk whole', async () => {
  const seeds = fc.uniqueArray(fc.nat(39), { minLength: 1, maxLength: 12 });
  const step = fc.oneof(
    {
      weight: 4,
      arbitrary: fc.record({
        do: fc.constant('put'),
        seeds,
        hours: fc.integer({ min: 1, max: 4 }),
        deferred: fc.boolean(),
      }),
    },
    { weight: 2, arbitrary: fc.record({ do: fc.constantFrom('read', 'cache'), seeds }) },
    {
      weight: 3,
      arbitrary: fc.record({
        do: fc.constantFrom('expire', 'collect'),
        count: fc.integer({ min: 1, max: 20 }),
      }),
    },
    { weight: 1, arbitrary: fc.record({ do: fc.constantFrom('sync', 'restart', 'rebuild') }) },
  );
  const seen = { evicted: 0, spared: 0 };

  async function run(steps) {
    let member = await startMember();
    let hoursPassed = 0;
    const chunks = await makeChunks(member, range(40));
    const batchesByEnd = new Map();
    /** The model: for each stored chunk, the batches that pay for it. */
    const payers = new Map();
    const stored = (chunk) => payers.get(chunk) ?? payers.set(chunk, new Set()).get(chunk);

    const actions = {
      async put({ seeds, hours, deferred }) {
        if (!batchesByEnd.has(hoursPassed + hours))
          batchesByEnd.set(hoursPassed + hours, await buyFor(member, hours));
        const batchId = batchesByEnd.get(hoursPassed + hours);
        await put(
          member,
          batchId,
          seeds.map((seed) => chunks[seed]),
          { deferred },
        );
        for (const seed of seeds) stored(chunks[seed]).add(hex(batchId));
      },
      async cache({ seeds }) {
        await member.retriever.keep(
          seeds.map((seed) => chunks[seed]),
          { repairsOnly: false },
        );
        for (const seed of seeds) stored(chunks[seed]);
      },
      async read({ seeds }) {
        const cached = seeds.map((seed) => chunks[seed]).filter((chunk) => payers.get(chunk)?.size === 0);
        if (cached.length === 0) return;
        await record(member, { type: 'ChunksAccessed', addresses: cached.map(({ address }) => address) });
        const order = (await member.localstore.leastRecentlyUsed(40)).map(({ address }) => address);
        expect(order.slice(-cached.length)).toEqual(cached.map(({ address }) => address));
      },
      async expire() {
        hoursPassed++;
        for (const batch of await expireAfter(member, 1))
          for (const batches of payers.values()) batches.delete(batch);
      },
      async collect({ count }) {
        const oldest = await member.localstore.leastRecentlyUsed(count);
        // A collector gone wrong also names the paid chunks.
        const paid = [...payers]
          .filter(([, batches]) => batches.size > 0)
          .map(([{ address }]) => ({ address, accessTick: 0 }));
        expect(await member.messenger.ask(VALIDATOR.evict, { candidates: [...oldest, ...paid] })).toEqual({
          evicted: oldest.length,
        });
        for (const { address } of paid.slice(0, 1)) {
          expect(await reasonOf(record(member, { type: 'ChunksEvicted', addresses: [address] }))).toBe(
            'rule_broken',
          );
        }
        for (const chunk of chunks)
          if (oldest.some(({ address }) => address.equals(chunk.address))) payers.delete(chunk);
        seen.evicted += oldest.length;
        seen.spared += paid.length;
      },
      async sync() {
        await record(member, {
          type: 'ChunksSynced',
          stampRefs: await member.localstore.pushPage(0, 5),
          receipts: [],
          handedOver: false,
        });
      },
      async restart({ do: kind }) {
        const { indexDigest } = member.localstore;
        await member.stop();
        if (kind === 'rebuild') rmSync(join(member.flags.dataDir, 'projections'), { recursive: true });
        member = await startMember(member.flags);
        skipAhead(member, hoursPassed * HOUR);
        expect(member.localstore.indexDigest).toEqual(indexDigest);
      },
      rebuild: (step) => actions.restart(step),
    };

    for (const step of steps) {
      await actions[step.do](step);
      await expectCountsToHold(member);
      const reads = await member.chunks.read(
        chunks.map(({ address }) => address),
        { touch: false },
      );
      expect(reads.map((read) => read.payload?.length ?? read)).toEqual(
        chunks.map((chunk) => (payers.has(chunk) ? 4096 : 'absent')),
      );
      expect(member.localstore.totals.gcSize).toBe(
        [...payers.values()].filter(({ size }) => size === 0).length,
      );
    }
  }

  const property = fc.asyncProperty(fc.array(step, { minLength: 20, maxLength: 40 }), (steps) => {
    const cleanUp = cleanupScope();
    return run(steps).finally(cleanUp);
  });
  await fc.assert(property, { numRuns: 12, endOnFailure: true });
  expect(Math.min(seen.evicted, seen.spared)).toBeGreaterThan(20);
});

test('a chunk that is read during selection survives that round, recorded yet or not', async () => {
  const member = await startMember();
  const chunks = await makeChunks(member, range(4));
  const addresses = chunks.map(({ address }) => address);
  await member.retriever.keep(chunks, { repairsOnly: false });
  const candidates = await member.localstore.leastRecentlyUsed(4);

  await member.retriever.fetch([addresses[0]], { cache: true });
  await expect
    .poll(async () => (await member.localstore.leastRecentlyUsed(4)).at(-1).address)
    .toEqual(addresses[0]);
  await member.retriever.fetch([addresses[1]], { cache: true });
  expect(await member.messenger.ask(VALIDATOR.evict, { candidates })).toEqual({ evicted: 2 });
  expect(await member.chunks.read(addresses, { touch: false })).toEqual([
    chunks[0],
    chunks[1],
    'absent',
    'absent',
  ]);
});

test('a chunk that two batches hold outlives the first, and freed slots are reused', async () => {
  const member = await startMember();
  const [shared, single, later] = await makeChunks(member, range(3));
  const lasting = await buyFor(member, 9);
  await put(member, lasting, [shared]);
  await put(member, await buyFor(member, 1), [shared, single]);
  await expireAfter(member, 1);
  const candidates = await member.localstore.leastRecentlyUsed(10);
  expect(candidates.map(({ address }) => address)).toEqual([single.address]);
  await member.messenger.ask(VALIDATOR.evict, { candidates });
  await put(member, lasting, [later]);
  expect(await member.chunks.read([shared.address, later.address], { touch: false })).toEqual([
    shared,
    later,
  ]);
  expect((await member.localstore.locate([later.address]))[0].slot).toBeLessThan(3);
});

test('a dropped upload takes only what nothing else has a claim on', async () => {
  const member = await startMember();
  const batchId = await buyFor(member, 9);
  const chunks = await makeChunks(member, range(4));
  const [paid, inOtherUpload, cached] = chunks;
  const [dropped, other] = [seededBytes(16, 1), seededBytes(16, 2)];
  await put(member, batchId, [paid]);
  await member.retriever.keep([cached], { repairsOnly: false });
  await put(member, batchId, chunks, { uploadId: dropped });
  await put(member, batchId, [inOtherUpload], { uploadId: other });

  const [page] = await member.localstore.stampRefPages(Buffer.concat([batchId, dropped]), 1);
  await expect(record(member, { type: 'HoldsReleased', ...page })).rejects.toThrow('still paid for');
  await record(member, { type: 'UploadDropped', batchId, uploadId: dropped });
  await record(member, { type: 'HoldsReleased', ...page });
  const locations = await member.localstore.locate(chunks.map(({ address }) => address));
  expect(locations.map((location) => location?.cached)).toEqual([false, false, true, undefined]);
  expect(await reasonOf(put(member, batchId, chunks, { uploadId: dropped }))).toBe('upload_aborted');
  await expectCountsToHold(member);
});

test('a node may not give up a chunk without receipts from its replicas', async () => {
  const flags = newCluster(nats, { replicas: '1' });
  const member = await startMember(flags);
  await bareMember(flags);
  await expect.poll(() => member.localstore.totals.areaVersion).toBe(2);
  await put(member, await buyBatch(member), await makeChunks(member, range(20)));
  const stampRefs = await member.localstore.pushPage(0, 20);
  expect(stampRefs.length).toBeGreaterThan(0);
  await expect(
    record(member, { type: 'ChunksSynced', stampRefs, receipts: [], handedOver: true }),
  ).rejects.toThrow('gave no receipt');
  await expect(
    record(member, { type: 'ChunksSynced', stampRefs, receipts: [], handedOver: false }),
  ).rejects.toThrow('does not belong');
});

describe('subscriptions', () => {
  const addressesOf = (items) => items.map(({ address }) => hex(address));

  test('push gives what is stored and then what comes, in order and once', async () => {
    const member = await startMember();
    const batchId = await buyFor(member, 9);
    const chunks = await makeChunks(member, range(9));
    await put(member, batchId, chunks.slice(0, 5), { deferred: true });
    await put(member, batchId, await makeChunks(member, ['synced']));
    const stop = new AbortController();
    const received = [];
    const receiving = (async () => {
      for await (const page of subscribePush(member.localstore, 2, stop.signal)) received.push(...page);
    })();
    await put(member, batchId, chunks.slice(5), { deferred: true });
    await expect.poll(() => addressesOf(received)).toEqual(addressesOf(chunks));
    stop.abort();
    await receiving;
  });

  test('pull gives one bin, bounded or on into what comes', async () => {
    const member = await startMember();
    const batchId = await buyFor(member, 9);
    const chunks = await makeChunks(member, range(80));
    const inBin = (some) =>
      addressesOf(some.filter(({ address }) => proximity(address, member.peers.overlay) === 0));
    await put(member, batchId, chunks.slice(0, 50));
    const stop = new AbortController();
    const pull = (from, to, isWanted = () => true) =>
      subscribePull(member.localstore, { bin: 0, from, to, limit: 3, settleMs: 1, isWanted }, stop.signal);

    const pages = await collect(pull(1, 8));
    expect(pages.map(({ from, to }) => [from, to])).toEqual([
      [1, 4],
      [4, 7],
      [7, 8],
    ]);
    expect(addressesOf(pages.flatMap(({ stampRefs }) => stampRefs))).toEqual(inBin(chunks).slice(1, 8));

    const sparse = await collect(pull(0, 10, ({ id }) => id % 3 === 0));
    expect(sparse.map(({ from, to, stampRefs }) => [from, to, stampRefs.map(({ id }) => id)])).toEqual([
      [0, 7, [0, 3, 6]],
      [7, 10, [9]],
    ]);

    const received = [];
    const receiving = (async () => {
      for await (const { stampRefs } of pull(2, null)) received.push(...stampRefs);
    })();
    await put(member, batchId, chunks.slice(50));
    await expect.poll(() => addressesOf(received)).toEqual(inBin(chunks).slice(2));
    stop.abort();
    await receiving;
  });

  test('a live stream leaves out just what was pulled from its subscriber since it began', async () => {
    const member = await startMember();
    const batchId = await buyFor(member, 9);
    const chunks = (await makeChunks(member, range(80)))
      .filter(({ address }) => proximity(address, member.peers.overlay) === 0)
      .slice(0, 12);
    const provider = reserveProvider(member.localstore, new Exchange(member));
    const [peer, other] = [seededBytes(32, 'peer'), seededBytes(32, 'other')];
    const pullFrom = async (sender, bodies) => {
      const postage = await stamp(member, batchId, bodies);
      await provider.absorb(sender, stampRefsOf(postage), async () => [{ postage, bodies }]);
    };
    const stop = new AbortController();
    const area = { overlay: peer, replicas: 1, populations: [] };
    const pagesFor = (subscriber, to) =>
      provider.read('0', { peer: subscriber, from: 0, to, area }, stop.signal);
    const offered = async (page) => addressesOf((await page).value.stampRefs);

    const live = pagesFor(peer, null);
    const [first, othersFirst] = [live.next(), pagesFor(other, null).next()];
    await pullFrom(peer, chunks.slice(0, 4));
    expect((await first).value).toEqual({ from: 0, to: 4, stampRefs: [] });
    expect(await offered(othersFirst)).toEqual(addressesOf(chunks.slice(0, 4)));

    await pullFrom(peer, chunks.slice(4, 8));
    await pullFrom(other, chunks.slice(8));
    expect(await offered(live.next())).toEqual(addressesOf(chunks.slice(8)));
    for (const to of [12, null])
      expect(await offered(pagesFor(peer, to).next())).toEqual(addressesOf(chunks));
    stop.abort();
  });
});
