import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough } from 'node:stream';
import { expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { Cluster, keyFile } from '../../harness/cluster.js';
import { NodeProcess } from '../../harness/node.js';
import { until } from '../../harness/processes.js';
import { SigningKey } from '../../src/formats/keys/identity.ts';
import { digestOf, hex, seededBytes } from '../support/data.js';
import { expectPlacement } from '../support/placement.js';

const content = seededBytes(2_000_000, 'members');

test("a silent member's chunks are copied elsewhere, it may return, and only the admin removes it", async () => {
  const adminSecret = seededBytes(32, 'admin');
  const cluster = await Cluster.start(3, {
    replicas: 2,
    'repair-after': '3s',
    admin: hex(new SigningKey(adminSecret).address),
  });
  const [first, second, silent] = cluster.nodes;
  const reference = await first.upload(await first.buyBatch(), content);
  const statusOfSilent = async () =>
    (await first.status()).members.find(({ overlay }) => overlay === silent.overlay)?.status;

  await silent.kill();
  await expect.poll(statusOfSilent).toBe('absent');
  await expectPlacement([first, second], 2);
  await cluster.settled();

  await silent.start();
  await expect.poll(statusOfSilent).toBe('active');
  await expectPlacement(cluster.nodes, 2);

  expect(await first.skep('member', 'remove', silent.overlay)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('That takes the admin'),
  });
  expect(
    (await first.skep('member', 'remove', silent.overlay, '--key-file', keyFile(adminSecret))).code,
  ).toBe(0);
  await silent.child.exited;
  expect(await silent.tryStart()).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('was removed from the cluster'),
  });
  await expectPlacement([first, second], 2);
  expect([digestOf(await second.download(reference)), (await second.audit()).findings]).toEqual([
    digestOf(content),
    [],
  ]);
});

test('after the issuer is killed during an upload, two nodes use the batch at once and no slot is issued twice', async () => {
  const cluster = await Cluster.start(3, { 'stamp-shards': 1 });
  const batch = await cluster.nodes[0].buyBatch(20);
  await cluster.nodes[0].upload(batch, 'first');
  const { entries } = await cluster.nodes[0].json('/skep/logs/stamps-0/entries?decode=true');
  const { members } = await cluster.nodes[0].status();
  const issuer = cluster.nodes.find(
    ({ overlay }) =>
      overlay === members.find(({ signer }) => signer === entries[0].entry.header.signer).overlay,
  );

  const body = new PassThrough();
  const interrupted = issuer.tryUpload(batch, body).catch(() => {});
  body.write(seededBytes(9_000_000, 'interrupted'));
  await until(async () => (await issuer.status()).chunks > 2000);
  await Promise.all([issuer.kill(), interrupted]);

  const files = [1, 2].map((seed) => seededBytes(3_000_000, seed));
  const references = await Promise.all(
    cluster.running.map((node, index) => node.upload(batch, files[index])),
  );
  expect(digestOf(await cluster.running[0].download(references[1]))).toBe(digestOf(files[1]));
  const issued = (await cluster.running[0].json('/skep/logs/stamps-0/entries?decode=true')).entries
    .flatMap(({ entry }) => entry.events)
    .flatMap(({ slots = [] }) => slots.map(({ address, position }) => `${address.slice(0, 4)} ${position}`));
  expect([new Set(issued).size, issued.length]).toEqual([1 + 2064 + 2 * 740, 1 + 2064 + 2 * 740]);
  // The interrupted upload goes from the survivors too.
  await expect.poll(async () => (await cluster.running[0].status()).chunks).toBe(1 + 2 * 740);
  expect((await cluster.running[0].audit()).findings).toEqual([]);
});

test('without a quorum writes get a 503 and local reads go on', async () => {
  const cluster = await Cluster.start(2, { servers: 3 });
  const [node, other] = cluster.nodes;
  const batch = await node.buyBatch();
  const reference = await node.upload(batch, content);
  const expectReadsOnly = async () => {
    expect(await node.tryUpload(batch, `refused ${Math.random()}`)).toMatchObject({
      status: 503,
      headers: { 'retry-after': '1' },
    });
    expect(digestOf(await node.download(reference))).toBe(digestOf(content));
  };

  await other.stop();
  await expectReadsOnly();
  await other.start();

  const [, ...majority] = cluster.nats.servers;
  await Promise.all(majority.map((server) => server.kill()));
  await expectReadsOnly();
  await Promise.all(majority.map((server) => server.start()));
  await expect.poll(async () => (await node.tryUpload(batch, 'accepted')).status).toBe(201);
  await cluster.settled();
  expect((await node.audit()).findings).toEqual([]);
});

test('a node whose clock is a year ahead expires nothing', async () => {
  const cluster = await Cluster.start(1);
  const batch = await cluster.nodes[0].buyBatch();
  const preload = join(scratchFolder(), 'clock.cjs');
  const wrongClock = `
    const ahead = 365 * 86400000, TrueDate = Date;
    globalThis.Date = class extends TrueDate {
      constructor(...args) { super(...(args.length ? args : [TrueDate.now() + ahead])); }
      static now() { return TrueDate.now() + ahead; }
    };`;
  writeFileSync(preload, wrongClock);
  const node = await NodeProcess.start(cluster.options, { nodeFlags: ['--require', preload] });
  expect(Date.parse((await node.json('/topology')).timestamp) - Date.now()).toBeGreaterThan(364 * 86_400_000);
  await node.buyBatch();
  await node.upload(batch, 'still paid');
  expect([(await node.json(`/stamps/${batch}`)).usable, (await node.audit()).findings]).toEqual([true, []]);
});
