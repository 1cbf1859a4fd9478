import { once } from 'node:events';
import { connect as connectTcp, createServer } from 'node:net';
import { firstValueFrom } from 'rxjs';
import { beforeAll, describe, expect, test } from 'vitest';
import { onCleanup } from '../../harness/cleanup.js';
import { startNats } from '../../harness/nats.js';
import { Bus } from '../../src/bus/bus.ts';
import { encode } from '../../src/codec/codec.ts';
import { ledgerEvent } from '../../src/events/ledger.ts';
import { SigningKey } from '../../src/formats/keys/identity.ts';
import { sealEntry } from '../../src/log/entry.ts';
import { StreamLog } from '../../src/log/stream-log.ts';
import { reasonOf, seededBytes } from '../support/data.js';
import { bareMember, buyBatch, newCluster } from '../support/members.js';
import { cuttableLink } from '../support/proxy.js';
import { flipByte, streamsOf } from '../support/streams.js';

let nats;
beforeAll(async () => {
  nats = await startNats();
});

async function setUp() {
  const flags = newCluster(nats);
  return { flags, member: await bareMember(flags), streams: await streamsOf(nats.url, flags.cluster) };
}

const started = (version) => () => ({ type: 'NodeStarted', version });

async function countBatches({ ledger }) {
  let count = 0;
  for await (const _ of ledger.batches()) count++;
  return count;
}

/** The next ledger entry, with some fields wrong. */
function forgeEntry({ ledger, ledgerRunner, nodeKey }, event, changes = {}, key = nodeKey) {
  const { size: index, head: previous, time } = ledgerRunner.cursor;
  const fields = {
    genesis: ledger.genesis,
    log: 'ledger',
    index,
    previous,
    time,
    ledgerIndex: index - 1,
    stateRoot: ledger.stateRoot,
  };
  return sealEntry({ ...fields, ...changes }, [encode(ledgerEvent, event)], key).bytes;
}

test('proposals that arrive together share an entry, and a refused one spoils no other', async () => {
  const { member } = await setUp();
  const before = member.ledger.size;
  const depths = [20, 20, 3, 20, 20];
  const outcomes = await Promise.all(depths.map((depth) => reasonOf(buyBatch(member, { depth }))));
  expect(outcomes).toEqual(['accepted', 'accepted', 'invalid_depth', 'accepted', 'accepted']);
  expect([member.ledger.size - before, await countBatches(member)]).toEqual([1, 4]);
});

test("entries are sized from the server's own limit", async () => {
  const small = await startNats(1, ['max_payload: 256KB']);
  const flags = newCluster(small);
  const member = await bareMember(flags);
  const stampRefs = Array.from({ length: 1000 }, (_, index) => ({
    address: seededBytes(32, index),
    batchId: seededBytes(32, 0),
    uploadId: Buffer.alloc(16),
    timestamp: 1n,
  }));
  await Promise.all(
    Array.from({ length: 7 }, () =>
      member.nodeRunner.submit(() => ({ type: 'ChunksSynced', stampRefs, receipts: [], handedOver: false })),
    ),
  );
  const sizes = (await (await streamsOf(small.url, flags.cluster)).read(member.localstore.log)).map(
    ({ length }) => length,
  );
  expect(sizes.filter((size) => size > 80_000).map((size) => Math.floor(size / 88_000))).toEqual([
    2, 2, 2, 1,
  ]);
});

test('two writers that race on three replicas both get their events in, once each, and agree', async () => {
  const flags = newCluster(await startNats(3));
  const [member, other] = await Promise.all([bareMember(flags), bareMember(flags)]);
  await expect.poll(async () => (await member.ledgerRunner.log.stream.state()).replicas).toBe(3);
  const buyTen = async (buyer) => {
    for (let count = 0; count < 10; count++) await buyBatch(buyer);
  };
  await Promise.all([buyTen(member), buyTen(other)]);
  for (const { ledgerRunner } of [member, other])
    await expect.poll(() => reasonOf(ledgerRunner.sync())).toBe('accepted');
  expect([await countBatches(member), other.ledger.stateRoot]).toEqual([20, member.ledger.stateRoot]);
});

test('a replica that has not set a stream up yet halts nothing', async () => {
  const { member } = await setUp();
  const { bus } = member.messenger;
  const request = bus.request.bind(bus);
  bus.request = async () => {
    bus.request = request;
    return { data: Buffer.from(JSON.stringify({ error: { err_code: 10059, description: 'not found' } })) };
  };
  expect(await reasonOf(member.ledgerRunner.sync())).toBe('unavailable');
  expect(await reasonOf(buyBatch(member))).toBe('accepted');
});

describe('an append without an acknowledgement', () => {
  /** Runs `interfere` in place of the next append. */
  function onNextAppend({ log }, interfere) {
    const append = log.append.bind(log);
    log.append = (...args) => {
      log.append = append;
      return interfere(() => append(...args));
    };
  }

  test.each([
    ['that landed', async (append) => (await append()) && 'unknown'],
    ['that was lost', async () => 'unknown'],
    ['that met an election', async () => 'not_sent'],
    ['that met another in flight', async () => 'conflict'],
  ])('%s is applied once', async (_, interfere) => {
    const { member, streams } = await setUp();
    onNextAppend(member.ledgerRunner, interfere);
    await buyBatch(member);
    expect([await countBatches(member), (await streams.read('ledger')).length]).toEqual([1, 3]);
  });

  test('cannot land later, once another entry has its place', async () => {
    const { flags, member } = await setUp();
    const other = await bareMember(flags);
    await member.ledgerRunner.sync();
    let delayed;
    onNextAppend(member.ledgerRunner, async (append) => {
      delayed = append;
      await buyBatch(other);
      return 'unknown';
    });
    await buyBatch(member);
    expect(await delayed()).toBe('conflict');
    expect(await countBatches(member)).toBe(2);
  });

  test.each([true, false])('that stays in doubt says later whether it landed: %s', async (lands) => {
    const { member } = await setUp();
    const { nodeRunner } = member;
    const append = nodeRunner.log.append;
    let delayed;
    nodeRunner.options.timeoutMs = 200;
    nodeRunner.log.append = async (...args) => {
      delayed = () => append.apply(nodeRunner.log, args);
      return 'unknown';
    };
    const error = await nodeRunner.submit(started('in doubt')).catch((refusal) => refusal);
    expect(error.reason).toBe('outcome_unknown');
    Object.assign(nodeRunner.options, { timeoutMs: undefined });
    nodeRunner.log.append = append;
    if (lands) await delayed();
    await nodeRunner.submit(started('next'));
    expect(await error.isAppended).toBe(lands);
  });
});

test('a refusal is not given on a stale ledger', async () => {
  const { flags, member } = await setUp();
  const batchId = await buyBatch(await bareMember(flags));
  const event = await member.logs.shards[0].runner.submit(
    async (draft) => (await draft.allocate(batchId, [seededBytes(32, 1)])).event,
  );
  expect(event.type).toBe('SlotsIssued');
});

test('a refusal is not given on a ledger that moved on while the rules ran', async () => {
  const { flags, member } = await setUp();
  const batchId = await buyBatch(await bareMember(flags));
  const event = await member.logs.shards[0].runner.submit(async (draft) => {
    await member.ledgerRunner.sync();
    return (await draft.allocate(batchId, [seededBytes(32, 1)])).event;
  });
  expect(event.type).toBe('SlotsIssued');
});

test('messages that no member signed are skipped by everyone', async () => {
  const { flags, member, streams } = await setUp();
  const stranger = new SigningKey(seededBytes(32, 'stranger'));
  const event = { type: 'MemberLeft', overlay: member.peers.overlay };
  for (const stray of [
    Buffer.from('hello'),
    Buffer.alloc(0),
    forgeEntry(member, event, {}, stranger),
    flipByte(forgeEntry(member, event), -1),
  ]) {
    await streams.append('ledger', stray);
  }
  await buyBatch(member);
  expect(member.ledgerRunner.cursor).toMatchObject({ size: 3, position: 7 });
  expect(await countBatches(await bareMember(flags))).toBe(1);
});

describe('writes halt, on every log of the node,', () => {
  async function expectHalt(member, problem) {
    await expect(member.ledgerRunner.sync()).rejects.toThrow(problem);
    await expect(member.nodeRunner.submit(started('later'))).rejects.toThrow(problem);
  }

  test.each([
    ['a wrong predecessor', { previous: seededBytes(32, 1) }, 'does not follow the entry before it'],
    ['a skipped index', { index: 9 }, 'It has index 9'],
    ['another genesis', { genesis: seededBytes(32, 1) }, 'belongs to another cluster'],
    ['another log', { log: 'stamps-0' }, 'belongs to another log'],
    ['an earlier time', { time: 1 }, 'time runs backwards'],
    ['a wrong state root', {}, 'state root is not the one'],
  ])("at a member's entry with %s", async (_, changes, problem) => {
    const { member, streams } = await setUp();
    const batchId = await buyBatch(member);
    const afterExpiry = { time: member.ledgerRunner.cursor.time + 2 * 86_400_000 };
    await streams.append(
      'ledger',
      forgeEntry(member, { type: 'BatchExpired', batchId }, { ...afterExpiry, ...changes }),
    );
    await expectHalt(member, new RegExp(`ledger is broken at index 3.*${problem}`));
  });

  test("at a member's entry that breaks a rule", async () => {
    const { member, streams } = await setUp();
    await streams.append(
      'ledger',
      forgeEntry(member, { type: 'BatchExpired', batchId: await buyBatch(member) }),
    );
    await expectHalt(member, 'the batch is paid for');
  });

  test.each([
    ['an entry vanishes from the middle', (messages) => messages.with(1, null), 'has a gap'],
    ['the end is cut off', (messages) => messages.slice(0, -1), 'has 2 messages, but this node has seen 3'],
  ])('when %s, until the stream is restored', async (_, damage, problem) => {
    const { member, streams } = await setUp();
    await buyBatch(member);
    const messages = await streams.read('ledger');
    await streams.replace('ledger', damage(messages));
    await expectHalt(member, problem);
    await streams.replace('ledger', messages);
    await member.ledgerRunner.sync();
    expect(await reasonOf(buyBatch(member))).toBe('accepted');
  });

  test('when the stream is gone, which is never recreated', async () => {
    const { member, streams } = await setUp();
    await streams.manager.streams.delete(streams.nameOf('ledger'));
    expect(await reasonOf(buyBatch(member))).toBe('log_halted');
    await expectHalt(member, 'is missing');
    await member.stop();
    await expect(bareMember(member.flags)).rejects.toThrow('has no ledger for it');
    await expect(streams.read('ledger')).rejects.toThrow('stream not found');
  });

  test('when the head was replaced while the node was down', async () => {
    const { member, streams } = await setUp();
    await buyBatch(member);
    await member.stop();
    const messages = await streams.read('ledger');
    await streams.replace('ledger', messages.with(-1, messages[1]));
    await expectHalt(await bareMember(member.flags), 'has another entry 2 than this node saw');
  });

  test.each([
    [{ max_age: 3600e9 }, 'an age limit'],
    [{ discard: 'old' }, 'discard "old"'],
  ])('when the stream is set to %j', async (settings, problem) => {
    const { member, streams } = await setUp();
    await streams.manager.streams.update(streams.nameOf('ledger'), settings);
    await expectHalt(member, problem);
  });
});

test('a full stream refuses and drops nothing', async () => {
  const { member, streams } = await setUp();
  await streams.manager.streams.update(streams.nameOf('ledger'), { max_msgs: 2 });
  expect([await reasonOf(buyBatch(member)), (await streams.read('ledger')).length]).toEqual([
    'storage_full',
    2,
  ]);
});

test('a slow reader is read ahead of by a bounded amount, and leaves no consumer', async () => {
  const { member, streams } = await setUp();
  for (let count = 0; count < 100; count++) await member.nodeRunner.submit(started(String(count)));
  const { log } = member.nodeRunner;
  const get = log.stream.get.bind(log.stream);
  let furthest = 0;
  log.stream.get = (sequence) => {
    furthest = sequence;
    return get(sequence);
  };
  for await (const { position } of log.read(0, 100)) expect(furthest - position).toBeLessThanOrEqual(16);
  expect((await streams.manager.streams.info(streams.nameOf(log.name))).state.consumer_count).toBe(0);
});

test('a read that lags decides nothing: only an append proves the head', async () => {
  const { flags, member } = await setUp();
  await buyBatch(await bareMember(flags));
  const { log } = member.ledgerRunner;
  const end = log.end.bind(log);
  let laggingReads = 3;
  log.end = async () => (laggingReads-- > 0 ? member.ledgerRunner.cursor.position : end());
  await member.ledgerRunner.sync();
  await buyBatch(member);
  expect([await countBatches(member), member.ledger.size]).toEqual([2, 5]);
});

test.each([
  [10071, 'conflict'],
  [10164, 'conflict'],
  [10008, 'unknown'],
])('the append error %i counts as %s', async (code, outcome) => {
  const { flags, member, streams } = await setUp();
  const error = JSON.stringify({ error: { err_code: code, description: 'as in a cluster' } });
  streams.connection.subscribe(`skep.${flags.cluster}.log.stand-in`, {
    callback: (_, message) => message.respond(error),
  });
  await streams.connection.flush();
  expect(await new StreamLog(member.messenger.bus, 'stand-in').append(0, Buffer.alloc(1), ['Any'])).toBe(
    outcome,
  );
});

test('the connection outlasts many more than ten failed reconnects', async () => {
  const link = await cuttableLink(nats.servers[0].port);
  const member = await bareMember(newCluster(link));
  link.refuse();
  await expect.poll(() => link.refusals).toBeGreaterThan(12);
  link.heal();
  await expect.poll(() => reasonOf(buyBatch(member))).toBe('accepted');
});

test('a dial that timed out does not disturb the connection when its server wakes and goes', async () => {
  const dials = [];
  const server = createServer((near) => {
    near.on('error', () => {});
    onCleanup(() => near.destroy());
    if (dials.push(near) === 2) return void near.resume();
    const far = connectTcp(nats.servers[0].port, '127.0.0.1').on('error', () => {});
    near.on('close', () => far.destroy());
    near.pipe(far).pipe(near);
  }).listen(0, '127.0.0.1');
  onCleanup(() => server.close());
  await once(server, 'listening');
  const bus = await Bus.connect({ urls: [`nats://127.0.0.1:${server.address().port}`], cluster: 'dials' });
  onCleanup(() => bus.close());
  const reconnected = firstValueFrom(bus.reconnects);
  dials[0].destroy();
  await reconnected;

  const [, silent] = dials;
  silent.end(`INFO ${JSON.stringify(bus.connection.info)}\r\n`);
  await expect.poll(() => silent.closed).toBe(true);
  await bus.connection.flush();
  expect([dials.length, bus.connected]).toEqual([3, true]);
});
