import { Bee, Duration, MerkleTree, Size, Stamper } from '@ethersphere/bee-js';
import { beforeAll, describe, expect, test } from 'vitest';
import { keyFile } from '../../harness/cluster.js';
import { DAY_AMOUNT, NodeProcess } from '../../harness/node.js';
import { loadHasher } from '../../src/formats/swarm/hasher.ts';
import { digestOf, patternBytes, publicVectors, seededBytes } from '../support/data.js';
import { FILE_REFERENCES, TEXT_REFERENCES } from '../support/known-references.js';

const hashers = process.env.CI || (await loadHasher()).name === 'native' ? ['native', 'wasm'] : ['wasm'];

test.each(hashers)("files get Bee's references over HTTP, with the %s hasher", async (hasher) => {
  const node = await NodeProcess.start({ hasher });
  expect((await node.status()).hasher).toBe(hasher);
  const batch = await node.buyBatch();
  const files = [
    ...FILE_REFERENCES.map(([length, reference]) => [patternBytes(length), reference]),
    ...TEXT_REFERENCES,
  ];
  for (const [content, reference] of files) {
    expect(await node.upload(batch, content)).toBe(reference);
    if (hasher === 'native' || content.length < 1e6)
      expect(digestOf(await node.download(reference))).toBe(digestOf(content));
  }
});

test.runIf(publicVectors('swarm-references.json'))('those references are all of the public ones', () => {
  expect(FILE_REFERENCES).toEqual(
    publicVectors('swarm-references.json').files.map(({ length, reference }) => [length, reference]),
  );
});

describe('bee-js', () => {
  const secret = seededBytes(32, 'wallet');
  let node;
  let bee;
  beforeAll(async () => {
    node = await NodeProcess.start({ 'cluster-key-file': keyFile(secret) });
    bee = new Bee(node.api);
  });

  test('buys a batch, uploads and downloads', async () => {
    const batch = await bee.buyStorage(Size.fromMegabytes(100), Duration.fromDays(7), { label: 'bïld & co' });
    const data = seededBytes(700_001, 1);
    const { reference } = await bee.uploadData(batch, data);
    expect(digestOf((await bee.downloadData(reference)).toUint8Array())).toBe(digestOf(data));
    expect(await bee.probeData(reference)).toEqual({ contentLength: 700_001 });

    const [listed] = await bee.getPostageBatches();
    expect(listed).toMatchObject({ label: 'bïld & co', usable: true, immutableFlag: true, bucketDepth: 16 });
    expect(listed.duration.toDays()).toBeCloseTo(7, 2);
    const { buckets } = await bee.getPostageBatchBuckets(batch);
    expect(buckets.reduce((sum, { collisions }) => sum + collisions, 0)).toBe(171 + 3);
    expect(Math.max(...buckets.map(({ collisions }) => collisions))).toBe(listed.utilization);
  });

  test("uploads chunks with a batch id, the node's envelope and its own stamper", async () => {
    const [batch, ownBatch] = [
      await bee.createPostageBatch(DAY_AMOUNT + 1n, 17),
      await bee.createPostageBatch(DAY_AMOUNT + 1n, 17),
    ];
    const payments = [
      () => batch,
      (chunk) => bee.createEnvelope(batch, chunk.hash()),
      (chunk) => Stamper.fromBlank(secret, ownBatch, 17).stamp(chunk),
    ];
    for (const [seed, pay] of payments.entries()) {
      const chunk = await MerkleTree.root(seededBytes(4096, seed));
      const { reference } = await bee.uploadChunk(await pay(chunk), chunk.build());
      expect([reference.toUint8Array(), new Uint8Array(await bee.downloadChunk(reference))]).toEqual([
        chunk.hash(),
        chunk.build(),
      ]);
    }
    expect((await node.audit()).findings).toEqual([]);
  });

  test('finds the node healthy and its API version supported', async () => {
    expect([
      (await bee.getHealth()).status,
      (await bee.getReadiness()).status,
      await bee.isSupportedApiVersion(),
    ]).toEqual(['ok', 'ready', true]);
  });
});
