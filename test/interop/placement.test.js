import { closeSync, openSync, readdirSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { Bee } from '@ethersphere/bee-js';
import { beforeAll, expect, test } from 'vitest';
import { Cluster, keyFile } from '../../harness/cluster.js';
import { NodeProcess } from '../../harness/node.js';
import { countChunks } from '../../src/formats/swarm/splitter.ts';
import { digestOf, seededBytes } from '../support/data.js';
import { expectPlacement } from '../support/placement.js';
import { streamsOf } from '../support/streams.js';

// These tests share five nodes that started at the same moment, and run in order.

const content = seededBytes(12_000_000, 'spread');
let cluster;
let batch;
let reference;

beforeAll(async () => {
  cluster = await Cluster.start(5, { 'scrub-interval': '1h' });
  batch = await cluster.nodes[0].buyBatch();
  reference = await cluster.nodes[1].upload(batch, content);
});

test('every chunk is on its three nearest members, and none holds more than 1.35 times the mean', async ({
  annotate,
}) => {
  await expectPlacement(cluster.nodes);
  const sizes = (await cluster.settled()).map(({ chunks }) => chunks);
  const total = sizes.reduce((sum, size) => sum + size);
  expect(total).toBe(3 * countChunks(content.length));
  expect(Math.max(...sizes) / (total / 5)).toBeLessThanOrEqual(1.35);
  await annotate(`largest share: ${(Math.max(...sizes) / (total / 5)).toFixed(3)} of the mean`);
  const { manager } = await streamsOf(cluster.nats.url);
  expect((await manager.streams.names().next()).length).toBe(1 + 4 + 4 + 4 + 5);
});

test('a download is cached and priced on both sides, and sync is neither', async () => {
  const [reader, ...others] = cluster.nodes;
  const balancesOf = async (node) => (await node.json('/balances')).balances;
  expect(await Promise.all(cluster.nodes.map(balancesOf))).toEqual([[], [], [], [], []]);

  const { reserve } = await reader.status();
  expect(digestOf(await reader.download(reference))).toBe(digestOf(content));
  await expect
    .poll(() => reader.status())
    .toMatchObject({ reserve, gcSize: countChunks(content.length) - reserve });
  const priceOf = (server, address) =>
    (32 -
      Math.min(
        31,
        Math.clz32(Number.parseInt(server.slice(0, 8), 16) ^ Number.parseInt(address.slice(0, 8), 16)),
      )) *
    10_000;
  const owed = (await reader.chunks('cache')).reduce(
    (sum, address) => sum + Math.min(...others.map(({ overlay }) => priceOf(overlay, address))),
    0,
  );
  const total = (balances) => balances.reduce((sum, { balance }) => sum + Number(balance), 0);
  await expect
    .poll(async () => [
      total(await balancesOf(reader)),
      total((await Promise.all(others.map(balancesOf))).flat()),
    ])
    .toEqual([-owed, owed]);
});

test('bee-js reads the topology, with real values', async () => {
  const [node, peer] = cluster.nodes;
  const bee = new Bee(node.api);
  const others = cluster.nodes
    .slice(1)
    .map(({ overlay }) => overlay)
    .sort();
  expect((await bee.getPeers()).map(({ address }) => address).sort()).toEqual(others);
  expect((await bee.getNodeAddresses()).overlay.toHex()).toBe(node.overlay);
  expect((await bee.pingPeer(peer.overlay)).rtt).toMatch(/^\d+\.\d+ms$/);
  expect((await node.call(`/pingpong/${'ab'.repeat(32)}`, { method: 'POST' })).status).toBe(404);

  const { population, connected, bins, depth } = await bee.getTopology();
  const farSide = others.filter((overlay) => overlay[0] < '8' !== node.overlay[0] < '8').length;
  expect([population, connected, bins.bin_0.population, depth]).toEqual([
    4,
    4,
    farSide,
    farSide === 3 ? 1 : 0,
  ]);
  expect(await bee.getReserveState()).toMatchObject({ storageRadius: depth, commitment: 2 ** 22 });
  const { reserve } = await node.status();
  expect(await bee.getStatus()).toMatchObject({
    overlay: node.overlay,
    beeMode: 'full',
    reserveSize: reserve,
    reserveSizeWithinRadius: reserve,
    connectedPeers: 4,
  });
  expect((await bee.getAllBalances()).balances.length).toBeGreaterThan(0);
  expect((await node.skep('member', 'list')).stdout.match(/full +active +yes/g)).toHaveLength(5);
});

test('a damaged chunk is served from a replica, and repaired without an operator', async () => {
  const node = cluster.nodes[2];
  const damage = (slot) => {
    const file = openSync(join(node.dataDir, 'chunks', '000000.slots'), 'r+');
    writeSync(file, 'rot', slot * 4096);
    closeSync(file);
  };
  damage(100);
  expect(digestOf(await node.download(reference, { 'swarm-cache': 'false' }))).toBe(digestOf(content));
  await node.child.printed(/1 chunk is damaged/);
  await expectPlacement(cluster.nodes);

  // Nobody reads this one: the scrub has to find it.
  await node.stop();
  damage(700);
  await node.start({ 'scrub-interval': '1s' });
  await node.child.printed(/1 chunk is damaged/);
  await expectPlacement(cluster.nodes);
  await node.stop();
  await node.start();
});

test('a file is whole through any node when its uploader dies right after the 201', async () => {
  await cluster.settled();
  const [uploader, ...others] = cluster.nodes;
  const file = seededBytes(1_000_000, 'last words');
  const stored = await uploader.upload(batch, file);
  await uploader.kill();
  for (const node of others) expect(digestOf(await node.download(stored))).toBe(digestOf(file));
  await expect.poll(async () => (await others[0].status()).underReplicated).toBeGreaterThan(0);
  await uploader.start();
  await expectPlacement(cluster.nodes);
});

test('fallback replicas take the place of dead replicas, and hand the chunks over when those return', async () => {
  await cluster.settled();
  const [node, , , ...dead] = cluster.nodes;
  await Promise.all(dead.map((each) => each.kill()));
  const file = seededBytes(1_000_000, 'stand-in');
  const stored = await node.upload(batch, file);
  for (const each of cluster.running) await expect.poll(() => each.chunks('reserve')).toContain(stored);
  await Promise.all(dead.map((each) => each.start()));
  await expectPlacement(cluster.nodes);
  expect(digestOf(await dead[0].download(stored))).toBe(digestOf(file));
});

test('a light node serves and caches, holds no reserve, and finishes a deferred upload after a kill', async () => {
  const light = await cluster.add({ light: true });
  await cluster.settled();
  const full = cluster.nodes.slice(0, 5);
  const file = seededBytes(3_000_000, 'deferred');
  const stored = await light.upload(batch, file, { 'swarm-deferred-upload': 'true' });
  await light.kill();
  await light.start();
  await expect
    .poll(() => light.status())
    .toMatchObject({ reserve: 0, unsynced: 0, gcSize: countChunks(file.length) });
  await expectPlacement(full);
  expect(digestOf(await light.download(reference))).toBe(digestOf(content));
  await light.stop();
  expect(digestOf(await full[0].download(stored))).toBe(digestOf(file));
  expect((await full[0].audit()).findings).toEqual([]);
});

test("a wrong cluster key or another cluster's folder stops the node, and changes nothing", async () => {
  const { manager } = await streamsOf(cluster.nats.url);
  const footprint = async () => [
    (await cluster.nodes[0].status()).ledgerSize,
    await manager.streams.names().next(),
  ];
  const before = await footprint();

  const stranger = new NodeProcess({ ...cluster.options, 'cluster-key-file': keyFile() });
  expect(await stranger.tryStart()).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("This is not the cluster's key"),
  });
  expect(readdirSync(stranger.dataDir)).toEqual(['lock']);

  const foreign = await NodeProcess.start({ 'cluster-key-file': cluster.options['cluster-key-file'] });
  const own = await foreign.upload(await foreign.buyBatch(), 'from elsewhere');
  await foreign.stop();
  expect(await foreign.tryStart({ 'nats-url': cluster.nats.url, 'nats-port': undefined })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('holds another'),
  });
  await foreign.start();
  expect([String(await foreign.download(own)), await footprint()]).toEqual(['from elsewhere', before]);
});
