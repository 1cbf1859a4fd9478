import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { MsgHdrsImpl } from 'nats';
import { beforeAll, expect, test } from 'vitest';
import { startNats } from '../../harness/nats.js';
import { NodeProcess, skep } from '../../harness/node.js';
import { Bus } from '../../src/bus/bus.ts';
import { moveObstacle } from '../../src/node/move/move-journal.ts';
import { faultsOf } from '../support/failing-disk.js';
import { failingProcess } from '../support/failing-process.js';
import { copyOf, FEW_SHARDS, logsIn, moveInProcess, withNats } from '../support/moves.js';
import { tapNats } from '../support/nats-tap.js';

const CHANGES_NATS = /STREAM\.(CREATE|UPDATE|PURGE|DELETE)|^skep\.\w+\.(log\.|moves)/;

let source;
let target;
beforeAll(async () => {
  [source, target] = (await Promise.all([startNats(), startNats()])).map(({ servers }) => servers[0]);
});

/** A stopped node with one file. Each test has a cluster name of its own, so that they can share the servers. */
async function stoppedNode(options) {
  const node = await NodeProcess.start({ ...FEW_SHARDS, ...options });
  const reference = await node.upload(await node.buyBatch(), 'kept');
  await node.stop();
  return { node, reference };
}

async function expectWhole({ node, reference }, changes = {}) {
  await node.start({ 'nats-url': target.url, 'nats-port': undefined, ...changes });
  expect([String(await node.download(reference)), (await node.audit()).findings]).toEqual(['kept', []]);
  await node.stop();
}

/** Whether a node may start on the source, and on the target. */
function openSides(cluster) {
  const isOpen = async ({ url }) => {
    const bus = await Bus.connect({ urls: [url], cluster });
    return (await moveObstacle(bus).finally(() => bus.close())) === null;
  };
  return Promise.all([source, target].map(isOpen));
}

test('a move that is cut off after each of its steps never opens both sides, and goes on when run again', async () => {
  const stored = await stoppedNode({ 'nats-url': source.url, cluster: 'cut' });
  const before = await logsIn(source.url, 'cut');
  const steps = [];
  let run;
  // Each run gets to make one change. Nothing else that it sends arrives, and it never hears the answer.
  const cutAfterOneChange = (server) => async (subject, bytes) => {
    if (run.isCut) return null;
    if (!CHANGES_NATS.test(subject)) return bytes;
    run.isCut = true;
    steps.push(`${server === source ? 'source' : 'target'} ${subject}`);
    await replay(server, bytes);
    run.controller.abort();
    return null;
  };
  const [from, to] = await Promise.all(
    [source, target].map((server) => tapNats(server.port, cutAfterOneChange(server))),
  );

  const states = [];
  for (let report; !report; ) {
    run = { isCut: false, controller: new AbortController() };
    report = await moveInProcess(stored.node.dataDir, from, to, run.controller.signal).catch((error) =>
      run.isCut ? null : Promise.reject(error),
    );
    const state = String(await openSides('cut'));
    if (state !== states.at(-1)) states.push(state);
    expect(steps.length).toBeLessThan(100);
  }
  expect(states).toEqual(['true,false', 'false,false', 'false,true']);
  // Each log is created, filled and frozen. Two journals are created, and three records written.
  expect(steps).toHaveLength(Object.values(before).reduce((sum, log) => sum + log.length + 2, 5));
  expect([await logsIn(source.url, 'cut'), await logsIn(target.url, 'cut')]).toEqual([before, before]);
  await expectWhole(stored);
});

/** Sends a tapped publication to the server as a request of our own, and waits until it has been carried out. */
function replay(server, publication) {
  const lineEnd = publication.indexOf('\r\n');
  const [verb, subject, , ...sizes] = publication.toString('latin1', 0, lineEnd).split(' ');
  const payload = publication.subarray(lineEnd + 2, -2);
  const headerBytes = verb === 'HPUB' ? Number(sizes[0]) : 0;
  return withNats(server.url, async (_, connection) => {
    const headers = headerBytes > 0 ? MsgHdrsImpl.decode(payload.subarray(0, headerBytes)) : undefined;
    await connection.request(subject, payload.subarray(headerBytes), { headers, timeout: 60_000 });
  });
}

test('a copy that differs from the source is found, and neither side changes hands', async () => {
  const { node } = await stoppedNode({ 'nats-url': source.url, cluster: 'flipped' });
  const flipLastByte = (subject, bytes) => {
    if (subject === 'skep.flipped.log.stamps-0') bytes[bytes.length - 3] ^= 1;
    return bytes;
  };
  await expect(
    moveInProcess(node.dataDir, source.url, await tapNats(target.port, flipLastByte)),
  ).rejects.toThrow('its log stamps-0 differs at position 0');
  expect(await openSides('flipped')).toEqual([true, false]);
});

test('a write to the source stops a move until the last moment, and the next run takes it along', async () => {
  const stored = await stoppedNode({ 'nats-url': source.url, cluster: 'late' });
  const { dataDir } = stored.node;
  const moments = ['skep.late.log.ledger', 'skep.late.moves'];
  const writeAt = (moment) => async (subject, bytes) => {
    if (subject !== moment || moments[0] !== moment) return bytes;
    moments.shift();
    await withNats(source.url, (_, connection) =>
      connection.jetstream().publish('skep.late.log.messages-0', moment),
    );
    return bytes;
  };
  const [to, from] = [
    await tapNats(target.port, writeAt(moments[0])),
    await tapNats(source.port, writeAt(moments[1])),
  ];
  await expect(moveInProcess(dataDir, from, to)).rejects.toThrow('The source is still being written');
  expect(await openSides('late')).toEqual([true, false]);
  const fresh = new NodeProcess({ 'nats-url': target.url, cluster: 'late' });
  const auditing = skep(['audit', '--from-nats', '--nats-url', target.url, '--cluster', 'late']);
  for (const refused of await Promise.all([
    auditing,
    fresh.tryStart(),
    stored.node.tryStart({ 'nats-url': target.url }),
  ]))
    expect(refused).toMatchObject({ code: 1, stderr: expect.stringContaining('has not finished') });

  await expect(moveInProcess(dataDir, from, to)).rejects.toThrow('The source is still being written');
  expect(await openSides('late')).toEqual([false, false]);
  expect(await moveInProcess(dataDir, from, to)).toMatchObject({ copied: 1 });
  const logs = await logsIn(target.url, 'late');
  expect([logs, logs['SKEP_late_messages-0'].length]).toEqual([await logsIn(source.url, 'late'), 2]);
});

test('a node may run on, and trim its logs, between a move that was cut off and the next', async () => {
  const stored = await stoppedNode({ 'nats-url': source.url, cluster: 'trimmed' });
  const { node } = stored;
  const controller = new AbortController();
  const stopBeforeClosing = (subject, bytes) => (CHANGES_NATS.test(subject) ? controller.abort() : bytes);
  const from = await tapNats(source.port, stopBeforeClosing);
  await expect(moveInProcess(node.dataDir, from, target.url, controller.signal)).rejects.toThrow();
  const copied = (await logsIn(target.url, 'trimmed')).SKEP_trimmed_ledger.length;

  await node.start({ 'archive-after': '100ms', 'archive-step': 10 });
  for (let round = 0; round < 12; round++) await node.buyBatch();
  const firstKept = () =>
    withNats(source.url, async ({ streams }) => (await streams.info('SKEP_trimmed_ledger')).state.first_seq);
  await expect.poll(firstKept).toBeGreaterThan(copied + 1);
  await node.stop();
  await moveInProcess(node.dataDir, source.url, target.url);
  expect(await logsIn(target.url, 'trimmed')).toEqual(await logsIn(source.url, 'trimmed'));
  await expectWhole(stored);
});

test('after any one write, sync or rename has failed and the power is cut, running a move again finishes it', async () => {
  const stored = await stoppedNode({ cluster: 'disk' });
  // A token in the URL makes the move save it for the next command. This server asks for none.
  const url = target.url.replace('//', '//token@');
  const run = (dataDir, disk) =>
    skep(['move', '--data-dir', dataDir, '--nats-url', url, '--json'], disk?.spawnOptions);
  const emptyTarget = () =>
    withNats(target.url, async ({ streams }) => {
      for (const name of await streams.names('skep.disk.>').next()) await streams.delete(name);
    });
  const pristine = copyOf(stored.node.dataDir);
  const dry = failingProcess({ under: stored.node.dataDir });
  expect(await run(stored.node.dataDir, dry)).toMatchObject({ code: 0 });
  const [logs, { operations }] = [await logsIn(target.url, 'disk'), dry.report()];
  expect(operations).toContain('rename nats-url');

  let dataDir;
  for (const fault of faultsOf(operations)) {
    await emptyTarget();
    dataDir = copyOf(pristine);
    const disk = failingProcess({ under: dataDir, ...fault });
    const failed = await run(dataDir, disk);
    const what = `${fault.fault} at ${operations[fault.at - 1]}: ${failed.stderr}`;
    expect(disk.report().failed, what).not.toBeNull();
    if (failed.code !== 0) {
      expect(failed, what).toMatchObject({ code: 1, stderr: expect.stringMatching(/^error: .*\n$/) });
      expect(await run(dataDir), what).toMatchObject({ code: 0 });
    }
    expect(await logsIn(target.url, 'disk'), what).toEqual(logs);
    expect(readFileSync(join(dataDir, 'nats-url'), 'utf8'), what).toBe(`${url}\n`);
    expect(existsSync(join(dataDir, 'nats', 'jetstream')), what).toBe(true);
  }
  await expectWhole(stored, { 'data-dir': dataDir });
});
