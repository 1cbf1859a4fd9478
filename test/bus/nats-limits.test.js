import { beforeAll, describe, expect, test } from 'vitest';
import { freePort, startNats } from '../../harness/nats.js';
import { examineNode } from '../../src/node/monitoring/doctor.ts';
import { reasonOf } from '../support/data.js';
import { foundingProblem } from '../support/health.js';
import { bareMember, buyBatch, newCluster, runningMember } from '../support/members.js';
import { streamsOf } from '../support/streams.js';

const account = (limits, user = '') => [
  `accounts { SKEP { jetstream { ${limits} }, users: [{ user: node, password: secret ${user} }] } }`,
  'no_auth_user: node',
];

const problemOf = (node) => node.obstacle?.message ?? null;

/** Appends entries of about 90 kB until one is refused. */
async function fillNodeLog({ nodeRunner }) {
  const stampRefs = Array.from({ length: 1000 }, () => ({
    address: Buffer.alloc(32, 1),
    batchId: Buffer.alloc(32, 2),
    uploadId: Buffer.alloc(16),
    timestamp: 1n,
  }));
  const event = { type: 'ChunksSynced', stampRefs, receipts: [], handedOver: false };
  for (;;) {
    const refusal = await nodeRunner.submit(() => event).catch((error) => error);
    if (refusal !== event) return { refusal, again: () => reasonOf(nodeRunner.submit(() => event)) };
  }
}

let plain;
beforeAll(async () => {
  plain = await startNats();
});

describe('founding names the limit that stops it:', () => {
  test.each([
    ['max_bytes_required: true', {}, /requires .* max bytes.*--log-max-bytes/],
    ['max_streams: 2', {}, /maximum number of streams.*max_streams/],
    ['disk_max_stream_bytes: 2MB', { logMaxBytes: '4MiB' }, /Lower --log-max-bytes.*disk_max_stream_bytes/],
    ['max_file: 10MB', { logMaxBytes: '4MiB' }, /insufficient storage.*max_file/],
  ])('%s', async (limits, flags, problem) => {
    const nats = await startNats(1, account(limits));
    expect(await foundingProblem(newCluster(nats, flags))).toMatch(problem);
  });

  test('a limit that holds no entry', async () => {
    expect(await foundingProblem(newCluster(plain, { logMaxBytes: '0' }))).toMatch('at least 1MiB');
  });

  test('another stream on its subjects', async () => {
    const flags = newCluster(plain);
    const { manager } = await streamsOf(plain.url);
    await manager.streams.add({ name: 'GREEDY', subjects: [`skep.${flags.cluster}.log.>`] });
    expect(await foundingProblem(flags)).toMatch('Another stream takes its subject');
  });
});

test('a lone leaf server is founded on with one replica, also under tight limits', async () => {
  const port = await freePort();
  await startNats(1, [`leafnodes { listen: 127.0.0.1:${port} }`]);
  const remote = `leafnodes { remotes: [{ url: "nats://127.0.0.1:${port}", account: SKEP }] }`;
  const leaf = await startNats(1, [remote, ...account('max_file: 1GB')]);
  // The five logs then take 960 MiB.
  for (const limit of [{}, { logMaxBytes: '192MiB' }]) {
    const { ledgerRunner, messenger } = await bareMember(newCluster(leaf, limit));
    expect([(await ledgerRunner.log.stream.state()).replicas, messenger.bus.clustered]).toEqual([1, false]);
  }
  expect(await foundingProblem(newCluster(leaf, { logReplicas: '3' }))).toMatch('too few servers');
});

test('a log at its max_bytes refuses with 507, loses nothing, and goes on once that is raised', async () => {
  const nats = await startNats(1, account('max_bytes_required: true'));
  const flags = newCluster(nats, { logMaxBytes: '1MiB' });
  const streams = await streamsOf(nats.url, flags.cluster);
  const node = await runningMember(flags);
  const { log } = node.services.localstore;

  const { refusal, again } = await fillNodeLog(node.services);
  // A small entry that still fits does not make the log healthy.
  await node.services.nodeRunner.submit(() => ({ type: 'NodeStarted', version: 'small' }));
  expect([refusal.status, node.obstacle?.status]).toEqual([507, 507]);
  await expect.poll(() => problemOf(node)).toMatch(/max_bytes is 1048576.*nats stream edit/);
  expect((await streams.read(log)).length).toBe(node.services.nodeRunner.cursor.size);

  await streams.manager.streams.update(streams.nameOf(log), { max_bytes: 2 ** 21 });
  await expect.poll(() => problemOf(node)).toBe(null);
  expect(await again()).toBe('accepted');

  const { nodeRunner } = await bareMember({ ...flags, logMaxBytes: undefined });
  expect((await nodeRunner.log.stream.state()).maxBytes).toBe(2 ** 20);
});

test('a node starts while its own log is full, and records the start later', async () => {
  const member = await bareMember(newCluster(plain));
  const streams = await streamsOf(plain.url, member.flags.cluster);
  const [{ log }, { size }] = [member.localstore, member.nodeRunner.cursor];
  await member.stop();
  await streams.manager.streams.update(streams.nameOf(log), { max_msgs: size });
  const node = await runningMember(member.flags);
  expect(node.obstacle.reason).toBe('storage_full');
  await streams.manager.streams.update(streams.nameOf(log), { max_msgs: -1 });
  await expect.poll(() => node.services.nodeRunner.cursor.size).toBe(size + 1);
});

test("an account's storage limit shows until it is raised, and nothing is appended to find that out", async () => {
  const nats = await startNats(1, account('max_file: 300KB'));
  const node = await runningMember(newCluster(nats));
  const { refusal, again } = await fillNodeLog(node.services);
  expect([refusal.status, refusal.message]).toEqual([
    507,
    expect.stringContaining("account's storage limit"),
  ]);

  const { manager, connection } = await streamsOf(nats.url);
  const before = (await manager.getAccountInfo()).storage;
  // The second rehearsal begins only after the first has been judged.
  for await (const _ of connection.subscribe('skep.*.log.*', { max: 2 }));
  expect(problemOf(node)).toBe(refusal.message);
  nats.servers[0].reconfigure('300KB', '9MB');
  await expect.poll(() => problemOf(node)).toBe(null);
  expect([(await manager.getAccountInfo()).storage, await again()]).toEqual([before, 'accepted']);
});

test('a denied append is named, and ends with the permission', async () => {
  const nats = await startNats(1, account('', ', permissions { publish { deny: ["nothing"] } }'));
  const node = await runningMember(newCluster(nats));
  nats.servers[0].reconfigure('"nothing"', '"skep.*.log.>"');
  await expect
    .poll(() => buyBatch(node.services).catch(({ message }) => message))
    .toMatch(/denies this user the permission to publish to skep\.\w+\.log\.ledger/);
  expect(problemOf(node)).toContain('denies this user');
  nats.servers[0].reconfigure('"skep.*.log.>"', '"nothing"');
  await expect.poll(() => problemOf(node)).toBe(null);
});

test('a sealed stream shows on a node that writes nothing', async () => {
  const node = await runningMember(newCluster(plain));
  const streams = await streamsOf(plain.url, node.flags.cluster);
  await streams.manager.streams.update(streams.nameOf('ledger'), { sealed: true });
  await expect.poll(() => problemOf(node)).toContain('it is sealed');
  expect((await examineNode(node)).find(({ name }) => name === 'Writes').verdict).toBe('problem');
  await expect(buyBatch(node.services)).rejects.toThrow(/sealed.*cannot be undone/);
});

test('an entry that the node cannot apply shows until its store takes it', async () => {
  const node = await runningMember(newCluster(plain));
  const { store } = node.services.ledger;
  const { write } = store;
  store.write = () => Promise.reject(new Error('Input/output error'));
  await expect(buyBatch(node.services)).rejects.toThrow('not confirmed');
  await expect.poll(() => problemOf(node)).toMatch(/cannot apply log ledger .Input.output error/);
  store.write = write;
  await expect.poll(() => problemOf(node)).toBe(null);
});

test.each([
  [{ allow_rollup_hdrs: true }, 'rollups allowed'],
  [{ allow_msg_ttl: true }, 'per-message TTLs allowed'],
  [{ persist_mode: 'async' }, 'persist mode "async"'],
  [{ no_ack: true }, 'acknowledgements turned off'],
  [{ sources: [{ name: 'OTHER' }] }, 'sources'],
  [{ subject_transform: { src: '>', dest: 'other.>' } }, 'a subject transform'],
])('no cluster is founded in a stream with %j', async (settings, problem) => {
  const flags = newCluster(plain);
  const { manager, nameOf } = await streamsOf(plain.url, flags.cluster);
  const subjects = [`skep.${flags.cluster}.log.ledger`];
  await manager.streams.add({ name: nameOf('ledger'), subjects, discard: 'new', ...settings });
  expect(await foundingProblem(flags)).toMatch(`its stream has ${problem}`);
});

test('a stream that has held a message is not deleted, and a trim never means "all"', async () => {
  const { stream } = (await bareMember(newCluster(plain))).ledgerRunner.log;
  const before = await stream.state();
  await expect(stream.delete()).rejects.toThrow('has held messages');
  for (const sequence of [-1, 0, Number.NaN]) await expect(stream.trim(sequence)).rejects.toThrow(RangeError);
  expect(await stream.rehearseAppend()).toBe(null);
  expect(await stream.state()).toEqual(before);
});
