import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { pino } from 'pino';
import { Subject } from 'rxjs';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { createActor } from 'xstate';
import { onCleanup } from '../../harness/cleanup.js';
import { startNats } from '../../harness/nats.js';
import { MANUAL, redrawn } from '../../scripts/draw-actors.js';
import { collector } from '../../src/actors/collector/collector.ts';
import { issuer } from '../../src/actors/issuer/issuer.ts';
import { shardFollower } from '../../src/actors/issuer/shard-follower.ts';
import { publish, publisher, UPLOADS_MAX } from '../../src/actors/publisher/publisher.ts';
import { pullSession } from '../../src/actors/syncer/pull-session.ts';
import { syncer } from '../../src/actors/syncer/syncer.ts';
import { validator } from '../../src/actors/validator/validator.ts';
import { Refusal } from '../../src/base/refusal.ts';
import { ISSUER, VALIDATOR } from '../../src/cluster/protocol/endpoints.ts';
import { SYNCER } from '../../src/cluster/protocol/sync.ts';
import { hex, reasonOf, seededBytes } from '../support/data.js';
import { bareMember, buyBatch, makeChunks, newCluster, runningMember, transact } from '../support/members.js';

// What each state of each actor does that its other states do not.

let nats;
beforeAll(async () => {
  nats = await startNats();
});

const logger = pino({ level: 'silent' });
const HALT = new Refusal('log_halted', 'A log is broken.');
const SETTINGS = {
  anchorIntervalMs: 60_000,
  archiveAfterMs: 60_000,
  archiveStep: 1000,
  cacheCapacity: 10,
  expiryWarningMs: 0,
  repairAfterMs: 60_000,
  reserveCapacity: 1000,
  retainedRoots: 1000,
  scrubIntervalMs: 60_000,
};

function start(machine, input) {
  const actor = createActor(machine, { input }).start();
  onCleanup(() => actor.stop());
  return { actor, state: () => actor.getSnapshot().value };
}

/** A promise that the test settles. */
function pending() {
  const settle = {};
  return Object.assign(new Promise((resolve, reject) => Object.assign(settle, { resolve, reject })), settle);
}

const file = (batchId, text, deferred = false) => ({
  kind: 'file',
  source: [Buffer.from(text)],
  batchId,
  deferred,
});

test('the manual draws the machines as they are', () => {
  const manual = readFileSync(MANUAL, 'utf8');
  expect(manual, 'Run "npm run draw".').toBe(redrawn(manual));
});

test.each(Object.entries({ publisher, validator, issuer, syncer, collector }))(
  'a starting %s is not ready until it listens',
  async (_, machine) => {
    const { actor, state } = start(machine, { ...(await bareMember(newCluster(nats))), ...SETTINGS });
    expect([state(), actor.getSnapshot().hasTag('ready')]).toEqual(['starting', false]);
    if (machine === publisher)
      expect(await reasonOf(publish(actor, file(null, 'early')))).toBe('unavailable');
    await expect.poll(() => actor.getSnapshot().hasTag('ready')).toBe(true);
  },
);

describe('the publisher', () => {
  /** Fills the publisher with uploads whose bodies wait. The result lets them finish. */
  function fill(send, batchId) {
    const released = pending();
    async function* slowly(index) {
      await released;
      yield Buffer.from(String(index));
    }
    const uploads = Array.from({ length: UPLOADS_MAX }, (_, index) =>
      reasonOf(send({ kind: 'file', source: slowly(index), batchId, deferred: false })),
    );
    return async () => {
      released.resolve();
      return [...new Set(await Promise.all(uploads))];
    };
  }

  test('accepting keeps a deferred upload here, and saturated refuses it', async () => {
    const node = await runningMember(newCluster(nats));
    const batchId = await buyBatch(node.services);
    const storeHere = vi.spyOn(node.services.replicator, 'storeHere');
    const finish = fill((order) => node.publish(order), batchId);
    expect([node.actors.publisher.state, await reasonOf(node.publish(file(batchId, 'one more')))]).toEqual([
      'saturated',
      'overloaded',
    ]);
    expect([await finish(), node.actors.publisher.state]).toEqual([['accepted'], 'accepting']);
    await node.publish(file(batchId, 'deferred', true));
    expect(storeHere.mock.lastCall[1]).toEqual({ deferred: true });
  });

  test('draining sends a deferred upload to its replicas at once, and has the same limit', async () => {
    const flags = newCluster(nats, { replicas: '1' });
    const [other, member] = [await runningMember(flags), await bareMember(flags)];
    const batchId = await buyBatch(member);
    const { actor, state } = start(publisher, member);
    await expect.poll(state).toBe('accepting');
    const finish = fill((order) => publish(actor, order), batchId);
    await transact(member, { type: 'Drain', overlay: member.peers.overlay });
    expect([state(), await reasonOf(publish(actor, file(batchId, 'one more')))]).toEqual([
      { draining: 'saturated' },
      'overloaded',
    ]);
    expect([await finish(), state()]).toEqual([['accepted'], { draining: 'accepting' }]);

    const address = await publish(actor, file(batchId, 'deferred', true));
    const [there] = await other.services.localstore.locate([address]);
    expect([there !== null, member.localstore.totals.chunks]).toEqual([true, 0]);
  });
});

test('a halted validator refuses writes unjudged, answers reads and anchors nothing, until the log is whole', async () => {
  const member = await bareMember(newCluster(nats));
  const { messenger, halts, ledgerRunner, wallet } = member;
  halts.set('some log', HALT);
  const { state } = start(validator, { ...member, ...SETTINGS, anchorIntervalMs: 10 });
  const [submit, sync] = [vi.spyOn(ledgerRunner, 'submit'), vi.spyOn(member.nodeRunner, 'sync')];
  const touch = () =>
    reasonOf(messenger.ask(VALIDATOR.transact, { command: { type: 'Touch', account: wallet.address } }));
  await expect.poll(state).toBe('halted');
  expect([
    await touch(),
    await reasonOf(messenger.ask(VALIDATOR.accept, { log: 'no such log', messages: [] })),
    await reasonOf(messenger.ask(VALIDATOR.claim, {})),
  ]).toEqual(['log_halted', 'log_halted', 'accepted']);
  // It goes on reading its logs, and in that time a validating one would have anchored.
  await expect.poll(() => sync.mock.calls.length).toBeGreaterThan(0);
  expect(submit).not.toHaveBeenCalled();

  const sizeBefore = member.ledger.size;
  halts.delete('some log');
  expect(state()).toBe('validating');
  await expect.poll(() => member.ledger.size).toBeGreaterThan(sizeBefore);
  expect(await touch()).toBe('accepted');
});

describe('the issuer', () => {
  test('following replays the shard, and onCall does so only when it is asked', async () => {
    const flags = newCluster(nats);
    const nodes = [await runningMember(flags), await runningMember(flags), await runningMember(flags)];
    const roleOf = ({ actors }) => actors.issuer.children['stamps-0'] ?? actors.issuer.state;
    await expect.poll(() => nodes.map(roleOf).sort()).toEqual(['onCall', 'serving', 'standingBy']);
    const [server, standby, onCall] = ['serving', 'standingBy', 'onCall'].map((role) =>
      nodes.find((node) => roleOf(node) === role),
    );
    const sizeAt = ({ services }) => services.logs.find('stamps-0').cursor.size;

    const batchId = await buyBatch(server.services);
    await server.publish(file(batchId, 'stamped'));
    await expect.poll(() => sizeAt(standby)).toBe(2);
    expect([standby.actors.issuer.state, sizeAt(onCall)]).toEqual(['following', 0]);
    const { usages } = await onCall.services.messenger.ask(ISSUER.usage, { batchIds: [batchId] });
    expect([usages[0].slots, sizeAt(onCall)]).toEqual([1, 2]);
  });

  test("a shard's follower reads nothing while resting, gives way while standing by, and not while serving", async () => {
    let [role, looks] = ['none', 0];
    const follow = vi.fn();
    const changed = new Subject();
    const deps = {
      logger,
      ledger: { rulesVersion: 1, changed: new Subject() },
      halts: new Set(),
      peers: { changed, replayed: new Set() },
      servers: { isServedHere: () => role === 'server', isFollowedHere: () => role !== 'none', follow },
      localstore: {
        /** Chunks keep arriving. */
        get reserveSize() {
          return 10_000 * looks++;
        },
      },
    };
    const end = vi.fn(async () => 5);
    const shard = {
      log: 'stamps-0',
      kind: { events: { since: 1 } },
      runner: { log: { end }, cursor: { position: 0 } },
    };
    const { state } = start(shardFollower, { deps, shard });
    const become = (next) => {
      role = next;
      changed.next();
    };
    expect([state(), end.mock.calls.length]).toEqual(['resting', 0]);

    become('standby');
    await expect.poll(() => looks).toBeGreaterThan(2);
    expect([state(), follow.mock.calls.length]).toEqual(['standingBy', 0]);

    become('server');
    const looksBefore = looks;
    await expect.poll(() => follow.mock.calls.length).toBe(1);
    expect([state(), looks]).toEqual(['serving', looksBefore]);
  });
});

describe('the syncer', () => {
  test('while halted it neither takes pushes nor pulls, and afterwards it catches up', async () => {
    const flags = newCluster(nats);
    const [node, peer] = [await runningMember(flags), await runningMember(flags)];
    const { halts, localstore, peers } = node.services;
    const states = () => [node.actors.syncer.state.syncing, node.actors.syncer.children];
    const syncing = { announcing: {}, pushing: 'active', pulling: 'active', repairing: 'scrubbing' };
    const live = [syncing, { [hex(peer.services.peers.overlay)]: { pulling: 'live' } }];
    await expect.poll(states).toEqual(live);
    const batchId = await buyBatch(peer.services);
    // It is not signed, which an active syncer notices and a halted one does not get to.
    const offer = () =>
      reasonOf(
        peer.services.peers.ask(peers.overlay, SYNCER.offer, {
          sender: peers.overlay,
          proof: Buffer.alloc(65),
          stampRefs: [],
        }),
      );
    expect(await offer()).toBe('not_permitted');

    halts.set('some log', HALT);
    expect([states(), await offer()]).toEqual([
      [{ ...syncing, pushing: 'halted', pulling: 'paused' }, {}],
      'log_halted',
    ]);
    await peer.publish(file(batchId, 'while halted', true));
    await expect.poll(async () => (await node.services.messenger.ask(SYNCER.progress, {})).backlog).toBe(1);
    expect([localstore.reserveSize, peer.services.peers.isLive(peers.overlay)]).toEqual([0, true]);

    halts.delete('some log');
    await expect.poll(() => [localstore.reserveSize, states()]).toEqual([1, live]);
  });

  test('a member without an area does not pull', async () => {
    const flags = newCluster(nats);
    await runningMember(flags);
    const { syncer: light } = (await runningMember({ ...flags, light: true })).actors;
    expect([light.state.syncing.pulling, light.children]).toEqual(['paused', {}]);
  });

  test('assessingLoss checks every chunk at once, where scrubbing would take its interval', async () => {
    const node = await runningMember(newCluster(nats, { scrubInterval: '1000d' }));
    const { localstore, chunks, messenger } = node.services;
    await node.publish({
      ...file(await buyBatch(node.services), ''),
      source: [seededBytes(100 * 4096, 'lost')],
    });
    const repairing = () => node.actors.syncer.state.syncing.repairing;
    const assessed = pending();
    const lossAssessed = chunks.slots.lossAssessed.bind(chunks.slots);
    vi.spyOn(chunks.slots, 'lossAssessed').mockImplementation(() => assessed.then(lossAssessed));
    expect(repairing()).toBe('scrubbing');

    rmSync(join(node.flags.dataDir, 'chunks'), { recursive: true });
    await expect.poll(() => [repairing(), localstore.totals.lost]).toEqual(['assessingLoss', 101]);
    expect((await messenger.ask(SYNCER.progress, {})).backlog).toBe(202);
    assessed.resolve();
    await expect.poll(repairing).toBe('scrubbing');
  });

  test('a pull session plans, pulls history beside what is new, goes live, and after a refusal ends both and plans again', async () => {
    const calls = [];
    const step = (name) => (signal) => {
      calls.push({ name, signal, outcome: pending() });
      return calls.at(-1).outcome;
    };
    const running = () =>
      calls
        .filter(({ signal, isOver }) => !signal.aborted && !isOver)
        .map(({ name }) => name)
        .sort();
    const finish = (name, error) => {
      const call = Object.assign(
        calls.findLast((each) => each.name === name),
        { isOver: true },
      );
      return error ? call.outcome.reject(error) : call.outcome.resolve();
    };
    const forgetPlan = vi.fn();
    const streams = {
      target: { peer: Buffer.alloc(32) },
      plan: step('plan'),
      pullHistory: step('history'),
      pullNews: step('news'),
      forgetPlan,
    };
    const timers = [];
    const clock = { setTimeout: (fire) => timers.push(fire), clearTimeout() {} };
    const actor = createActor(pullSession, { clock, input: { streams, logger } }).start();
    const now = () => [actor.getSnapshot().value, running()];

    expect(now()).toEqual(['planning', ['plan']]);
    finish('plan');
    await expect.poll(now).toEqual([{ pulling: 'catchingUp' }, ['history', 'news']]);
    finish('history', new Refusal('no_answer', 'The peer went away.'));
    await expect.poll(now).toEqual(['backingOff', []]);
    expect(forgetPlan).toHaveBeenCalledOnce();
    timers.at(-1)();
    expect(now()).toEqual(['planning', ['plan']]);
    finish('plan');
    await expect.poll(now).toEqual([{ pulling: 'catchingUp' }, ['history', 'news']]);
    finish('history');
    await expect.poll(now).toEqual([{ pulling: 'live' }, ['news']]);
  });

  test('a fault in a pull session restarts the syncer, and leaves no session of the old one', async () => {
    const flags = newCluster(nats);
    const node = await runningMember(flags);
    const intervals = vi
      .spyOn(node.services.localstore, 'intervals')
      .mockRejectedValueOnce(new TypeError('a fault'));
    const peer = await runningMember(flags);
    await expect
      .poll(() => [node.actors.syncer.restarts, node.actors.syncer.children])
      .toEqual([1, { [hex(peer.services.peers.overlay)]: { pulling: 'live' } }]);
    expect(intervals).toHaveBeenCalled();
  });
});

test('the collector selects once the cache is full, evicts what it selected, backs off after a refusal, and is then idle', async () => {
  const node = await runningMember(newCluster(nats, { cacheCapacity: '10' }));
  const { localstore, retriever, messenger } = node.services;
  const now = () => [node.actors.collector.state, localstore.totals.gcSize];
  const [selected, evicted] = [pending(), pending()];
  const select = localstore.leastRecentlyUsed.bind(localstore);
  vi.spyOn(localstore, 'leastRecentlyUsed').mockImplementationOnce((...range) =>
    selected.then(() => select(...range)),
  );
  await retriever.keep(await makeChunks(node.services, [1, 2, 3, 4, 5, 6, 7, 8, 9]), { repairsOnly: false });
  expect(now()).toEqual(['idle', 9]);

  await retriever.keep(await makeChunks(node.services, [10]), { repairsOnly: false });
  await expect.poll(now).toEqual(['selecting', 10]);
  const ask = messenger.ask.bind(messenger);
  const asking = vi
    .spyOn(messenger, 'ask')
    .mockImplementation((endpoint, ...rest) =>
      endpoint === VALIDATOR.evict ? evicted : ask(endpoint, ...rest),
    );
  selected.resolve();
  await expect.poll(now).toEqual(['evicting', 10]);
  const seen = [];
  node.actors.collector.actor.subscribe(({ value }) => seen.push(value));
  asking.mockRestore();
  evicted.reject(new Refusal('unavailable', 'No leader.'));
  await expect.poll(now).toEqual(['idle', 9]);
  expect(seen.slice(0, 5)).toEqual(['backingOff', 'selecting', 'evicting', 'selecting', 'idle']);
});
