import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { startNats } from '../../harness/nats.js';
import { flagsOf, NodeProcess, skep } from '../../harness/node.js';
import { until } from '../../harness/processes.js';
import { collect } from '../../src/base/collections.ts';
import { failingProcess } from '../support/failing-process.js';
import { bareMember, buyBatch, newCluster } from '../support/members.js';
import { clientOf } from '../support/messages.js';
import { flipByte, streamsOf } from '../support/streams.js';

const NUMBERS = [...Array(12).keys()];

test('a failed sync of the archive loses no message, and a lost archive is reported and restored', async () => {
  const [nats, dataDir, backup] = [await startNats(), scratchFolder(), scratchFolder()];
  const disk = failingProcess({ under: dataDir, only: 'messages-0.*data', kinds: ['sync'], at: 1 });
  const place = { 'data-dir': dataDir, 'nats-url': nats.url };
  const archiving = { 'message-shards': 1, 'stamp-shards': 1, 'archive-after': '100ms', 'archive-step': 12 };
  const node = await NodeProcess.start({ ...place, ...archiving }, disk.spawnOptions);
  const streamId = await clientOf(node).streams.create('kept');
  for (const number of NUMBERS) await clientOf(node).streams.publish(streamId, number);
  const { manager, nameOf } = await streamsOf(nats.url);
  await until(async () => (await manager.streams.info(nameOf('messages-0'))).state.first_seq === 12);
  await disk.cutPower(node.child);
  expect(disk.report().failed).toBe('sync archive/messages-0.0.0.data');

  const history = async () =>
    (await collect(await clientOf(node).streams.subscribe(streamId, { from: 0, live: false }))).map(
      ({ data }) => data,
    );
  await node.start();
  expect(await history()).toEqual(NUMBERS);
  expect(node.log).toContain('Old entries stay in NATS');

  expect((await node.skep('export', backup)).code).toBe(0);
  await node.stop();
  rmSync(join(dataDir, 'archive'), { recursive: true });
  await node.start();
  await expect
    .poll(async () => (await node.skep('doctor')).stdout)
    .toContain('lacks entries that have left NATS');
  await node.stop();
  expect((await skep(['restore', backup, ...flagsOf(place), '--set-aside'])).code).toBe(0);
  await node.start();
  expect(await history()).toEqual(NUMBERS);
});

test('a member vouches only for what is synced, readable and the same as in the stream', async () => {
  const member = await bareMember(newCluster(await startNats()));
  const { archives, flags } = member;
  await buyBatch(member);
  const ledger = archives.log('ledger');
  const messages = await collect(ledger.read(0, await ledger.end()));

  await archives.own.append('ledger', messages);
  expect(await archives.confirmedLength('ledger')).toBe(0);
  await archives.own.freezer.sync();
  expect(await archives.confirmedLength('ledger')).toBe(messages.length);

  await archives.own.append(member.localstore.log, messages.slice(0, 1));
  await archives.own.freezer.sync();
  expect(await archives.confirmedLength(member.localstore.log)).toBe(0);

  const data = join(flags.dataDir, 'archive', 'ledger.0.0.data');
  writeFileSync(data, flipByte(readFileSync(data), 40));
  expect([await archives.confirmedLength('ledger'), archives.problem()]).toEqual([
    0,
    expect.stringContaining('damaged'),
  ]);
});
