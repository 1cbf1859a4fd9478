import { Bee, PrivateKey } from '@ethersphere/bee-js';
import { describe, expect, test } from 'vitest';
import { SkepClient } from '../../dist/client/index.js';
import { loadHasher } from '../../dist/formats/swarm/hasher.js';
import { countChunks, referenceOf } from '../../dist/formats/swarm/splitter.js';
import { Cluster } from '../../harness/cluster.js';
import { NodeProcess } from '../../harness/node.js';
import { atLevel, copyOf, damage, flipBit, listedIn, payloadOf, replicasOf } from '../support/damage.js';
import { hex, seededBytes } from '../support/data.js';
import { filesHolding, ok, post, vaultAt } from '../support/vaults.js';

const SMALL = { 'stamp-shards': 2, 'message-shards': 1 };
const REPLICA_OWNER = 'dc5b20847f43d67928f49cd4f85d696b5a7617b5';
const hasher = await loadHasher();

const lostOn = async (node) => (await node.status()).lost;
const auditOf = async (node) => (await node.skep('audit', '--bytes', '--json')).json.findings;
const erase = (node, reference) => ok(post(node, `/skep/erase/${reference}`, { reason: 'on request' }));

test('bee-js uploads at each level through one node, and downloads through the other', async () => {
  const { nodes } = await Cluster.start(2, { ...SMALL, replicas: 1 });
  const [writer, reader] = nodes.map(({ api }) => new Bee(api));
  const batch = await nodes[0].buyBatch();
  for (const redundancyLevel of [1, 2, 3, 4]) {
    const content = seededBytes(700_000, redundancyLevel);
    for (const encrypt of [false, true]) {
      const options = { redundancyLevel, encrypt, deferred: false };
      const { reference } = await writer.uploadData(batch, content, options);
      for (const asked of [{}, { redundancyStrategy: 3, fallback: false, timeoutMs: 30_000 }])
        expect(content.equals((await reader.downloadData(reference, asked)).toUint8Array())).toBe(true);
      const file = await writer.uploadFile(batch, content, 'a.bin', options);
      expect(content.equals((await reader.downloadFile(file.reference)).data.toUint8Array())).toBe(true);
      expect(await reader.isReferenceRetrievable(file.reference)).toBe(true);
    }
    const reference = hex(await referenceOf([content], hasher, redundancyLevel));
    const range = await nodes[1].download(reference, { range: 'bytes=500000-500099' });
    expect(range).toEqual(content.subarray(500_000, 500_100));
    for (const address of replicasOf(reference, redundancyLevel)) {
      // bee-js checks the signature against the address.
      const replica = reader.unmarshalSingleOwnerChunk(await reader.downloadChunk(address), address);
      expect(replica.owner.toHex()).toBe(REPLICA_OWNER);
    }
  }
  expect(await auditOf(nodes[0])).toEqual([]);
});

test('a file at level 4 reads whole while the only holder of some of its chunks is down', async () => {
  const cluster = await Cluster.start(3, { ...SMALL, replicas: 1 });
  const [reader] = cluster.nodes;
  const content = seededBytes(300_000, 'silent');
  const reference = await reader.upload(await reader.buyBatch(), content, atLevel(4));
  const held = await Promise.all(cluster.nodes.map((node) => node.chunks('reserve')));
  const [away] = [0, 1, 2]
    .filter((index) => !held[index].includes(reference))
    .sort((one, other) => held[one].length - held[other].length);
  await cluster.nodes[away].stop();
  const [node] = cluster.running;
  expect((await node.download(reference, { 'swarm-cache': 'false' })).equals(content)).toBe(true);
  expect((await new SkepClient({ url: node.api }).files.get(reference)).equals(content)).toBe(true);
});

test('a read gives up on a member that hangs once its retrieval timeout has passed', async () => {
  const { nodes } = await Cluster.start(2, { ...SMALL, replicas: 1 });
  const [reader, hanging] = nodes;
  await reader.upload(await reader.buyBatch(), seededBytes(300_000, 'hanging'));
  const own = await reader.chunks('reserve');
  const cached = await reader.chunks('cache');
  const address = (await hanging.chunks('reserve')).find(
    (each) => !own.includes(each) && !cached.includes(each),
  );
  hanging.child.kill('SIGSTOP');
  try {
    const { status, json } = await reader.call(`/bytes/${address}`, {
      headers: { 'swarm-chunk-retrieval-timeout': '100ms' },
    });
    expect([status, json.message]).toEqual([503, expect.stringContaining('did not arrive in the time')]);
  } finally {
    hanging.child.kill('SIGCONT');
  }
});

describe('a single node', () => {
  test("a feed's manifest and its content are read through damage", async () => {
    const node = await NodeProcess.start({ ...SMALL, 'redundancy-level': 1 });
    const [bee, batch] = [new Bee(node.api), await node.buyBatch()];
    const [key, topic] = [new PrivateKey(seededBytes(32, 'feed key')), seededBytes(32, 'topic')];
    const content = seededBytes(20_000, 'feed');
    const { reference } = await bee.uploadFile(batch, content, 'a.bin', { deferred: false });
    await bee.makeFeedWriter(topic, key).uploadReference(batch, reference);
    const manifest = (await bee.createFeedManifest(batch, topic, key.publicKey().address())).toHex();
    await damage(node, [manifest, reference.toHex()]);
    flipBit(node, content.subarray(0, 4096));
    expect((await node.succeed(`/bzz/${manifest}/`)).body.equals(content)).toBe(true);
  });

  test('the scrub mends files, folders, pins and objects without a reader', async () => {
    const node = await NodeProcess.start({ ...SMALL, 'redundancy-level': 1 });
    const batch = await node.buyBatch();
    const vault = vaultAt(node, 'records');
    await ok(vault.create());
    const file = await node.upload(batch, seededBytes(600_000, 'file'));
    const [inner] = await listedIn(node, file);
    const group = await listedIn(node, inner);
    const tiny = await node.upload(batch, seededBytes(50, 'tiny'));
    const inFolder = seededBytes(20_000, 'in a folder');
    const folder = await new Bee(node.api).uploadFile(batch, inFolder, 'a.bin', { deferred: false });
    const [object, pinned] = [seededBytes(20_000, 'object'), seededBytes(20_000, 'pinned')];
    await ok(vault.put('plain', object));
    // Only the pin holds this one, once its version is gone.
    const version = await ok(vault.put('pinned', pinned));
    await node.succeed(`/pins/${version.reference}`, { method: 'POST' });
    await ok(vault.remove('pinned', { versionId: version.versionId }));
    const before = new Set(await node.chunks('reserve'));
    const secret = await ok(vault.put('secret', seededBytes(20_000, 'secret'), { 'swarm-encrypt': 'true' }));
    const secretRoot = secret.reference.slice(0, 64);
    const ends = [secretRoot, await copyOf(node, secretRoot)];
    const secretChunk = (await node.chunks('reserve')).find(
      (each) => !before.has(each) && !ends.includes(each),
    );
    const pinnedRoot = await payloadOf(node, version.reference);

    await damage(node, [file, inner, group[7], group.at(-1), tiny, folder.reference.toHex(), secretChunk]);
    for (const content of [inFolder, object, pinned]) flipBit(node, content.subarray(0, 4096));
    flipBit(node, pinnedRoot, 1);
    expect(await auditOf(node)).not.toEqual([]);
    await node.stop();
    await node.start({ 'scrub-interval': '1s' });
    await expect.poll(() => node.log).toMatch(/Rebuilt \d+ damaged chunk/);
    await expect.poll(() => auditOf(node)).toEqual([]);
    expect(await lostOn(node)).toBe(0);
  });

  test('more losses than parities give a clear error, and do not keep other files from being mended', async () => {
    const node = await NodeProcess.start({ ...SMALL, 'scrub-interval': '1s' });
    const batch = await node.buyBatch();
    const [hopeless, mendable] = [seededBytes(20_000, 'hopeless'), seededBytes(20_000, 'mendable')];
    const reference = await node.upload(batch, hopeless, atLevel(1));
    await node.upload(batch, mendable, atLevel(1));
    await node.stop();
    for (const leaf of [0, 1, 2, 3]) flipBit(node, hopeless.subarray(leaf * 4096, (leaf + 1) * 4096));
    await node.start();
    await expect.poll(() => lostOn(node)).toBe(4);
    const { status, json } = await node.call(`/bytes/${reference}`);
    expect([status, json.message]).toEqual([500, expect.stringContaining('the parities make up for only 3')]);
    const strict = await node.call(`/bytes/${reference}`, {
      headers: { 'swarm-redundancy-fallback-mode': 'false' },
    });
    expect(strict.json.message).toContain('no member has a good copy');
    flipBit(node, mendable.subarray(0, 4096));
    await expect.poll(() => node.log).toContain('Rebuilt 1 damaged chunk');
    expect(await lostOn(node)).toBe(4);
  });

  test('a full disk that keeps the scrub from mending is named in the log', async () => {
    const node = await NodeProcess.start(SMALL);
    const content = seededBytes(20_000, 'no room');
    await node.upload(await node.buyBatch(), content, atLevel(1));
    await node.stop();
    flipBit(node, content.subarray(0, 4096));
    await node.start({ 'scrub-interval': '1s', 'min-free-disk': '900TiB' });
    await expect.poll(() => node.log).toContain('cannot be stored. The disk is full');
    expect(await lostOn(node)).toBe(1);
  });

  test('a pin of a damaged encrypted file rebuilds it, and holds its parities and its copy', async () => {
    const node = await NodeProcess.start(SMALL);
    const content = seededBytes(20_000, 'strategies');
    const encrypted = await node.upload(await node.buyBatch(), content, {
      ...atLevel(2),
      'swarm-encrypt': 'true',
    });
    // The scrub lacks this file's key, so the chunk stays lost until somebody reads it.
    const root = encrypted.slice(0, 64);
    const ends = [root, await copyOf(node, root)];
    const others = (await node.chunks('reserve')).filter((address) => !ends.includes(address));
    await damage(node, others.slice(0, 8));
    await node.succeed(`/pins/${encrypted}`, { method: 'POST' });
    expect(await node.json('/pins/check')).toMatchObject({
      total: others.length + 2,
      missing: 0,
      invalid: 0,
    });
    expect(await node.download(encrypted)).toEqual(content);
  });

  test('a long encrypted upload at level 4 fits its stamp runs, and its tag counts every chunk', async () => {
    const node = await NodeProcess.start(SMALL);
    const content = seededBytes(8399 * 4096, 'long');
    const { uid } = await node.json('/tags', { method: 'POST' });
    const headers = { ...atLevel(4), 'swarm-encrypt': 'true', 'swarm-tag': String(uid) };
    const reference = await node.upload(await node.buyBatch(), content, headers);
    expect((await node.json(`/tags/${uid}`)).split).toBe(countChunks(content.length, 4, true) + 1);
    expect((await node.download(reference)).equals(content)).toBe(true);
  });

  test('an erased chunk is not rebuilt from parities that are left', async () => {
    const node = await NodeProcess.start(SMALL);
    const batch = await node.buyBatch();
    const content = seededBytes(20_000, 'stays erased');
    const root = await node.upload(batch, content, atLevel(1));
    const [leaf, ...rest] = await listedIn(node, root);
    // Another batch keeps all but one leaf, as chunks that are on record as no file.
    const headers = { 'swarm-postage-batch-id': await node.buyBatch() };
    for (const address of [root, ...rest])
      await node.succeed('/chunks', {
        method: 'POST',
        headers,
        body: (await node.succeed(`/chunks/${address}`)).body,
      });
    await erase(node, root);
    const { status, json } = await node.call(`/bytes/${root}`);
    expect([status, json.message]).toEqual([404, expect.stringContaining(leaf)]);
  });

  test('erasing a folder takes every copy, but for that of a file which stays', async () => {
    const node = await NodeProcess.start({ ...SMALL, 'redundancy-level': 2 });
    const batch = await node.buyBatch();
    const content = seededBytes(20_000, 'shared');
    const file = await node.upload(batch, content);
    const kept = await node.chunks('reserve');
    const folder = await new Bee(node.api).uploadFile(batch, content, 'a.bin', { deferred: false });
    await erase(node, folder.reference.toHex());
    expect(await node.chunks('reserve')).toEqual(kept);
    await erase(node, file);
    expect([await node.chunks('reserve'), await node.chunks('cache'), await auditOf(node)]).toEqual([
      [],
      [],
      [],
    ]);
  });

  test('an object of one chunk that is stored again at level 1 gets its copy, which is erased with it', async () => {
    const node = await NodeProcess.start(SMALL);
    const vault = vaultAt(node, 'records');
    await ok(vault.create());
    const content = seededBytes(100, 'twice');
    const versions = [await ok(vault.put('a', content)), await ok(vault.put('a', content, atLevel(1)))];
    expect(versions.map(({ etag, redundancyLevel }) => [etag, redundancyLevel])).toEqual(
      [0, 1].map((level) => [versions[0].reference, level]),
    );
    await damage(node, [versions[0].reference]);
    expect(await ok(vault.get('a'))).toEqual(content);
    await expect.poll(() => auditOf(node)).toEqual([]);
    expect(await ok(vault.erase('a'))).toMatchObject({ chunks: 2, chunksKept: 0 });
    expect(filesHolding([`${node.dataDir}/chunks`], content)).toEqual([]);
  });
});
