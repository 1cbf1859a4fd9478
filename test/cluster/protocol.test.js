import { beforeAll, describe, expect, test, vi } from 'vitest';
import { onCleanup } from '../../harness/cleanup.js';
import { startNats } from '../../harness/nats.js';
import { heartbeats } from '../../src/actors/syncer/presence.ts';
import { toBitVector } from '../../src/actors/syncer/stream-provider.ts';
import { STREAMS_PER_PEER_MAX } from '../../src/actors/syncer/stream-server.ts';
import { collect } from '../../src/base/collections.ts';
import { startService } from '../../src/bus/service.ts';
import { stampRefsOf } from '../../src/cluster/protocol/stamped-chunks.ts';
import { SYNCER } from '../../src/cluster/protocol/sync.ts';
import { nodeEvent } from '../../src/events/localstore.ts';
import { handoverDigest, receiptDigest } from '../../src/events/sync-statements.ts';
import { recoverSigner } from '../../src/formats/keys/identity.ts';
import { proximity } from '../../src/formats/swarm/chunk.ts';
import { openFile } from '../../src/formats/swarm/joiner.ts';
import { countChunks } from '../../src/formats/swarm/splitter.ts';
import { signPostage } from '../../src/formats/swarm/stamp.ts';
import { eventsOf, openEntry } from '../../src/log/entry.ts';
import { reasonOf, seededBytes } from '../support/data.js';
import {
  bareMember,
  buyBatch,
  makeChunks,
  newCluster,
  runningMember,
  skipAhead,
  stamp,
  transact,
} from '../support/members.js';

let nats;
beforeAll(async () => {
  nats = await startNats();
});

const seeds = (count, from = 0) => Array.from({ length: count }, (_, index) => from + index);

/** Stores on this member alone, so that only pull sync can spread it. */
async function storeOn(services, batchId, chunks) {
  await services.replicator.storeHere(
    { postage: await stamp(services, batchId, chunks), bodies: chunks },
    { deferred: false },
  );
}

async function eventsIn({ nodeRunner }, type) {
  const messages = await collect(nodeRunner.log.read(0, nodeRunner.cursor.position));
  return messages
    .flatMap(({ bytes }) => eventsOf(openEntry(bytes), nodeEvent))
    .filter((event) => event.type === type);
}

/** A real node, and a member whose every message the test writes. */
async function setUp() {
  const flags = newCluster(nats);
  const node = await runningMember(flags);
  const peer = await bareMember(flags);
  const { overlay } = node.services.peers;
  await expect.poll(() => node.services.ledger.roster.current.length).toBe(2);
  const ask = (endpoint, request, content) =>
    peer.messenger.ask(
      endpoint,
      { ...request, ...(content && peer.peers.signFor(overlay, content)) },
      overlay,
    );
  const faults = async () => (await node.services.localstore.peerAccounts())[0]?.faults;
  return { node, services: node.services, peer, ask, faults, batchId: await buyBatch(peer) };
}

describe('push sync', () => {
  test('refuses a chunk with wrong bytes alone, signs for the rest, and counts it against the sender', async () => {
    const { services, peer, ask, faults, batchId } = await setUp();
    const chunks = await makeChunks(peer, seeds(3));
    const postage = await stamp(peer, batchId, chunks);
    const bodies = chunks.with(1, { span: 4096n, payload: seededBytes(4096, 'wrong') });
    const { receipt, refused } = await ask(SYNCER.push, { stamped: { postage, bodies } }, postage.signature);

    expect(refused).toEqual([1]);
    expect(
      recoverSigner(receiptDigest(services.ledger.genesis, stampRefsOf(postage).toSpliced(1, 1)), receipt),
    ).toEqual(services.nodeKey.address);
    expect(
      await services.chunks.read(
        chunks.map(({ address }) => address),
        { touch: false },
      ),
    ).toEqual([chunks[0], 'absent', chunks[2]]);
    await expect.poll(faults).toBe(1);
  });

  test('refuses a bad stamp, and a sender that did not sign', async () => {
    const { services, peer, ask, faults, batchId } = await setUp();
    const bodies = await makeChunks(peer, seeds(2));
    const postage = await stamp(peer, batchId, bodies);
    const forged = signPostage(postage, peer.nodeKey);
    expect(await reasonOf(ask(SYNCER.push, { stamped: { postage: forged, bodies } }, forged.signature))).toBe(
      'owner_mismatch',
    );
    expect(
      await reasonOf(ask(SYNCER.push, { stamped: { postage, bodies } }, Buffer.from('something else'))),
    ).toBe('not_permitted');
    await expect.poll(faults).toBe(2);
    expect(services.localstore.totals.chunks).toBe(0);
  });
});

describe('retrieval', () => {
  /** Beats once it listens, as a syncer does, so an asker that has heard it can reach it. */
  async function serve(peer, asker, handler) {
    const { messenger } = peer;
    const endpoints = [messenger.answer(SYNCER.retrieve, handler)];
    const service = await startService(messenger.bus, {
      name: 'peer',
      version: '1.0.0',
      metadata: {},
      onFault: console.error,
      endpoints,
    });
    const beating = heartbeats(peer, () => 0).subscribe();
    onCleanup(() => service.stop());
    onCleanup(() => beating.unsubscribe());
    await expect.poll(() => asker.peers.isLive(messenger.overlay)).toBe(true);
  }

  test('never passes on wrong bytes, and counts them against the sender', async () => {
    const { services, peer, faults } = await setUp();
    const [wanted, other] = await makeChunks(peer, seeds(2));
    await serve(peer, services, () => ({ found: [0], bodies: [other], lost: false }));
    expect(await reasonOf(services.retriever.fetch([wanted.address], { cache: true }))).toBe('chunk_damaged');
    await expect.poll(faults).toBe(1);
  });

  test('is passed on for an asker that does not know all members, within its hops', async () => {
    const { node, services, peer, ask, batchId } = await setUp();
    const third = await bareMember({ ...node.flags, dataDir: undefined });
    await services.ledgerRunner.sync();
    const [chunk] = await makeChunks(peer, [batchId.toString('hex')]);
    const hopsSeen = [];
    await serve(
      third,
      services,
      ({ hops }) => hopsSeen.push(hops) && { found: [0], bodies: [chunk], lost: false },
    );
    const retrieve = async (hops, ledgerSize) =>
      (
        await ask(
          SYNCER.retrieve,
          { addresses: [chunk.address], hops, ledgerSize, priority: 'top' },
          chunk.address,
        )
      ).found;

    expect([
      await retrieve(2, peer.ledger.size),
      await retrieve(0, peer.ledger.size),
      await retrieve(2, services.ledger.size),
    ]).toEqual([[0], [], []]);
    expect(hopsSeen).toEqual([1]);
  });

  test('tells absent from out of reach', async () => {
    const flags = newCluster(nats, { replicas: '1' });
    const [{ services }, other] = [await runningMember(flags), await runningMember(flags)];
    const address = other.services.peers.overlay;
    await expect.poll(() => services.peers.isLive(address)).toBe(true);
    expect(await reasonOf(services.retriever.fetch([address], { cache: true }))).toBe('not_found');
    await other.stop();
    expect(await reasonOf(services.retriever.fetch([address], { cache: true }))).toBe('unavailable');
  });
});

describe('the stream protocol', () => {
  async function withStream() {
    const setting = await setUp();
    const { services, peer, ask, batchId } = setting;
    const chunks = await makeChunks(peer, seeds(40));
    await storeOn(services, batchId, chunks);
    const [{ name: stream, epoch, cursor }] = (await ask(SYNCER.streams, {})).streams;
    const subscribe = (changes) => {
      const request = {
        session: seededBytes(32, 'session'),
        stream,
        epoch,
        from: 0,
        to: cursor,
        area: peer.localstore.totals.area,
        priority: 'low',
        ...changes,
      };
      return ask(SYNCER.subscribe, request, Buffer.from(request.stream));
    };
    const inBin = (some) => some.filter(({ address }) => proximity(address, services.peers.overlay) === 0);
    return { ...setting, subscribe, cursor, inBin, stored: inBin(chunks) };
  }

  test('offers a bounded range with a handover proof, and delivers what the bit vector wants', async () => {
    const { services, peer, ask, subscribe, cursor, stored } = await withStream();
    const subscription = await subscribe({ from: 1 });
    const { step } = await ask(SYNCER.next, subscription);
    expect([step.section.from, step.section.to, cursor]).toEqual([1, stored.length, stored.length]);
    expect(step.stampRefs.map(({ address }) => address)).toEqual(
      stored.slice(1).map(({ address }) => address),
    );
    expect(
      recoverSigner(handoverDigest(services.ledger.genesis, peer.peers.overlay, step.section), step.handover),
    ).toEqual(services.nodeKey.address);

    const { stampedRuns } = await ask(SYNCER.want, {
      ...subscription,
      wanted: toBitVector([0, 8], step.stampRefs.length),
    });
    expect(stampedRuns.flatMap(({ bodies }) => bodies.map(({ payload }) => payload))).toEqual([
      stored[1].payload,
      stored[9].payload,
    ]);
    expect((await ask(SYNCER.next, subscription)).step).toEqual({ type: 'Finished' });
    expect(await reasonOf(ask(SYNCER.next, subscription))).toBe('stream_state');
  });

  test('goes on live without a bound, until it is told Quit', async () => {
    const { services, peer, ask, subscribe, cursor, inBin, batchId } = await withStream();
    const subscription = await subscribe({ from: cursor, to: null });
    const waiting = ask(SYNCER.next, subscription);
    const fresh = await makeChunks(peer, seeds(30, 100));
    await storeOn(services, batchId, fresh);
    expect((await waiting).step.stampRefs.map(({ address }) => address)).toEqual(
      inBin(fresh).map(({ address }) => address),
    );

    const [quit] = await Promise.all([ask(SYNCER.next, subscription), ask(SYNCER.unsubscribe, subscription)]);
    expect(quit.step).toEqual({ type: 'Quit' });
  });

  test('refuses an unknown stream, another epoch, a range past the cursor and too many streams', async () => {
    const { ask, subscribe, cursor } = await withStream();
    for (const changes of [
      { stream: 'reserve/99' },
      { stream: 'other/0' },
      { epoch: seededBytes(32, 1) },
      { to: cursor + 1 },
      { from: cursor + 1, to: null },
    ]) {
      expect(await reasonOf(subscribe(changes))).toBe('stream_state');
    }
    const [first] = await Promise.all(seeds(STREAMS_PER_PEER_MAX).map(() => subscribe()));
    expect(await reasonOf(subscribe())).toBe('overloaded');
    await ask(SYNCER.unsubscribe, first);
    const last = await subscribe();
    await subscribe({ session: seededBytes(32, 'a new session') });
    expect(await reasonOf(ask(SYNCER.next, last))).toBe('stream_state');
  });
});

describe('pull sync', () => {
  const positionsPulled = async ({ services }) =>
    (await eventsIn(services, 'SectionSynced')).reduce(
      (sum, { section }) => sum + section.to - section.from,
      0,
    );

  test('brings history and live chunks, and resumes after a restart where it was', async () => {
    const flags = newCluster(nats);
    const { services: source } = await runningMember(flags);
    const batchId = await buyBatch(source);
    await storeOn(source, batchId, await makeChunks(source, seeds(300)));
    let puller = await runningMember(flags);
    await expect.poll(() => positionsPulled(puller)).toBe(300);
    await storeOn(source, batchId, await makeChunks(source, seeds(20, 300)));
    await expect.poll(() => positionsPulled(puller)).toBe(320);

    await puller.stop();
    await storeOn(source, batchId, await makeChunks(source, seeds(30, 320)));
    puller = await runningMember(puller.flags);
    await expect.poll(() => puller.services.localstore.reserveSize).toBe(350);
    await expect.poll(() => positionsPulled(puller)).toBe(350);
  });

  test('starts over when a peer has a new epoch, and an expired stamp among the offers causes no loop', async () => {
    const flags = newCluster(nats, { blockTime: '1h', minimumValidity: '1' });
    const source = await runningMember(flags);
    const { services } = source;
    const batchId = await buyBatch(services);
    const expiring = await buyBatch(services, { amountPerChunk: 24_000n });
    await storeOn(services, batchId, await makeChunks(services, seeds(50)));
    let puller = await runningMember(flags);
    await expect.poll(() => positionsPulled(puller)).toBe(50);
    await puller.stop();

    // The source keeps offering the expired hold, since its collector does not run.
    source.actors.collector.stop();
    await storeOn(services, expiring, await makeChunks(services, ['expiring']));
    await storeOn(services, batchId, await makeChunks(services, seeds(10, 50)));
    skipAhead(services, 3_600_000);
    await services.ledgerRunner.submit(() => ({ type: 'BatchExpired', batchId: expiring }));
    const { cursor } = services.localstore;
    Object.defineProperty(services.localstore, 'cursor', {
      get: () => ({ ...cursor, first: seededBytes(32, 'new epoch') }),
      set() {},
    });

    puller = await runningMember(puller.flags);
    await expect.poll(() => positionsPulled(puller)).toBe(50 + 61);
    expect([
      puller.services.localstore.totals.chunks,
      await puller.services.localstore.peerAccounts(),
    ]).toEqual([60, []]);
    await expect.poll(async () => (await puller.services.messenger.ask(SYNCER.progress, {})).backlog).toBe(0);
  });
});

test("frames are sized from the server's own limit", async () => {
  const flags = newCluster(await startNats(1, ['max_payload: 256KB']));
  const [first, second] = [await runningMember(flags), await runningMember(flags)];
  const batchId = await buyBatch(first.services);
  const reference = await first.publish({
    kind: 'file',
    source: [seededBytes(400 * 4096, 1)],
    batchId,
    deferred: false,
  });
  const [third, light] = [await runningMember(flags), await runningMember({ ...flags, light: true })];
  await expect
    .poll(() => [second, third].map(({ services }) => services.localstore.reserveSize))
    .toEqual([405, 405]);
  const file = await openFile(reference, (addresses) =>
    light.services.retriever.fetch(addresses, { cache: false }),
  );
  expect(Buffer.concat(await collect(file.read())).equals(seededBytes(400 * 4096, 1))).toBe(true);
});

test('a replica that lags behind an acknowledged upload is still sent the right bytes', async () => {
  const flags = newCluster(nats);
  const [first, , slow] = [
    await runningMember(flags),
    await runningMember(flags),
    await runningMember(flags),
  ];
  const batchId = await buyBatch(first.services);
  await expect.poll(() => first.services.peers.isWorthAsking(slow.services.peers.overlay)).toBe(true);
  let resume;
  const paused = new Promise((resolve) => {
    resume = resolve;
  });
  const stage = slow.services.chunks.stage.bind(slow.services.chunks);
  vi.spyOn(slow.services.chunks, 'stage').mockImplementation((...args) => paused.then(() => stage(...args)));
  const upload = (source) => first.publish({ kind: 'file', source, batchId, deferred: false });
  // Other uploads make this one's windows small, so that it wants their memory again while frames wait.
  async function* stalled() {
    yield await paused.then(() => Buffer.from('late'));
  }
  const others = seeds(15).map(() => upload(stalled()));
  await upload([seededBytes(3072 * 4096, 'lagging')]);
  resume();
  await Promise.all(others);
  await expect.poll(() => slow.services.localstore.reserveSize).toBe(countChunks(3072 * 4096) + 1);
  expect((await slow.services.localstore.peerAccounts()).filter(({ faults }) => faults > 0)).toEqual([]);
});

test('a draining member takes no chunk from a peer that has not heard of it', async () => {
  const { services, peer, ask, batchId } = await setUp();
  // A chunk that it cannot hand over keeps it draining.
  await storeOn(services, batchId, await makeChunks(peer, ['held']));
  await transact(services, { type: 'Drain', overlay: services.peers.overlay });
  const bodies = await makeChunks(peer, seeds(2));
  const postage = await stamp(peer, batchId, bodies);
  await expect(ask(SYNCER.push, { stamped: { postage, bodies } }, postage.signature)).rejects.toThrow(
    'is draining',
  );
});
