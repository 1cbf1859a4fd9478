import { expect, test } from 'vitest';
import { collect, mapAhead } from '../../dist/base/collections.js';
import { verifyReceipt } from '../../dist/client/index.js';
import { Cluster } from '../../harness/cluster.js';
import { startNats } from '../../harness/nats.js';
import { NodeProcess } from '../../harness/node.js';
import { seededBytes } from '../support/data.js';
import { bytesOf, codeOf, MIB, s3AccessOf, sdkFor, uploadParts } from '../support/s3.js';
import { newTenant, ok, vaultAt } from '../support/vaults.js';
import { wrongClock } from '../support/wrong-clock.js';

const DAY = 86_400_000;
const numbersUpTo = (count) => Array.from({ length: count }, (_, index) => index + 1);

test('of two conditional writes through different nodes exactly one wins, a thousand times', async () => {
  const cluster = await Cluster.start(3);
  const clients = [];
  for (const node of cluster.nodes) clients.push(sdkFor(await s3AccessOf(node)));
  const Bucket = 'contested';
  await clients[0].createBucket({ Bucket });
  const rounds = mapAhead(numbersUpTo(1000), 4, async (round) => {
    const object = { Bucket, Key: `key ${round}` };
    const [one, other, reader] = [0, 1, 2].map((offset) => clients[(round + offset) % 3]);
    const race = async (condition, name) => {
      const outcomes = await Promise.all(
        [one, other].map((s3, index) =>
          codeOf(s3.putObject({ ...object, ...condition, Body: `${name} ${index}` })),
        ),
      );
      const stored = await reader.getObject(object);
      expect([outcomes.toSorted(), String(await bytesOf(stored))]).toEqual([
        ['412 PreconditionFailed', 'ok'],
        `${name} ${outcomes.indexOf('ok')}`,
      ]);
      return stored.ETag;
    };
    await race({ IfMatch: await race({ IfNoneMatch: '*' }, 'created') }, 'replaced');
  });
  await collect(rounds);

  const { complete } = await uploadParts(clients[0], { Bucket, Key: 'parts' }, ['only']);
  const answers = await Promise.all(clients.map((s3) => complete({ IfNoneMatch: '*' }, s3)));
  expect(new Set(answers.map(({ ETag }) => ETag)).size).toBe(1);
  expect((await cluster.nodes[0].audit()).findings).toEqual([]);
});

test('an object of 10,000 parts is completed, read, copied, proved and audited', async () => {
  const node = await NodeProcess.start({ 'stamp-shards': 1 });
  const s3 = sdkFor(await s3AccessOf(node));
  const [Bucket, part] = ['many-parts', seededBytes(5 * MIB + 1, 'part')];
  await s3.createBucket({ Bucket });
  await s3.putObject({ Bucket, Key: 'part', Body: part });
  const { upload, complete } = await uploadParts(s3, { Bucket, Key: 'whole' }, [], {
    ChecksumAlgorithm: 'CRC32',
  });
  const Parts = await collect(
    mapAhead(numbersUpTo(10_000), 32, async (PartNumber) => {
      const { ETag, ChecksumCRC32 } = (
        await s3.uploadPartCopy({ ...upload, PartNumber, CopySource: `${Bucket}/part` })
      ).CopyPartResult;
      return { PartNumber, ETag, ChecksumCRC32 };
    }),
  );
  expect((await s3.listParts(upload)).Parts.length).toBe(1000);
  expect((await complete({ MultipartUpload: { Parts } })).ETag).toMatch(/-10000"$/);
  await s3.copyObject({ Bucket, Key: 'copy', CopySource: `${Bucket}/whole` });
  await s3.deleteObjects({ Bucket, Delete: { Objects: [{ Key: 'part' }, { Key: 'whole' }] } });

  const start = 9876 * part.length;
  expect(
    await bytesOf(s3.getObject({ Bucket, Key: 'copy', Range: `bytes=${start - 2}-${start + 1}` })),
  ).toEqual(Buffer.concat([part.subarray(-2), part.subarray(0, 2)]));
  const { receipt } = await ok(vaultAt(node, Bucket).receipt('copy', { range: `${start}-${start + 99}` }));
  const { size, parts } = await verifyReceipt(JSON.stringify(receipt), {
    genesis: (await node.status()).genesis,
    content: part.subarray(0, 100),
  });
  expect([size, parts.length, (await node.audit()).findings]).toEqual([10_000 * part.length, 10_000, []]);
});

test('days later, rules have expired old versions and idle uploads are aborted, but not by a clock that is in doubt', async () => {
  const clock = await wrongClock((await startNats()).servers[0].port);
  const [node] = (await Cluster.start(1, { nats: clock, 'stamp-shards': 1 })).nodes;
  const s3 = sdkFor(await s3AccessOf(node, await newTenant(node, 'team', MIB)));
  const Bucket = 'backups';
  await s3.createBucket({ Bucket, ObjectLockEnabledForBucket: true });
  await s3.createBucket({ Bucket: 'no-rules' });
  const lock = { ObjectLockMode: 'COMPLIANCE', ObjectLockRetainUntilDate: new Date(Date.now() + 2 * DAY) };
  for (const number of numbersUpTo(5))
    await s3.putObject({ Bucket, Key: 'daily', Body: 'x'.repeat(number), ...(number === 1 && lock) });
  await s3.putObject({ Bucket, Key: 'deleted', Body: 'gone' });
  await s3.deleteObject({ Bucket, Key: 'deleted' });
  for (const bucket of [Bucket, 'no-rules'])
    await uploadParts(s3, { Bucket: bucket, Key: 'left' }, [Buffer.alloc(100)]);
  const Rules = [
    {
      ID: 'daily',
      Filter: { Prefix: 'daily' },
      Status: 'Enabled',
      NoncurrentVersionExpiration: { NoncurrentDays: 1, NewerNoncurrentVersions: 1 },
    },
    {
      ID: 'deleted',
      Filter: { Prefix: 'deleted' },
      Status: 'Enabled',
      NoncurrentVersionExpiration: { NoncurrentDays: 1 },
      Expiration: { ExpiredObjectDeleteMarker: true },
    },
    {
      ID: 'uploads',
      Filter: {},
      Status: 'Enabled',
      AbortIncompleteMultipartUpload: { DaysAfterInitiation: 1 },
    },
  ];
  await s3.putBucketLifecycleConfiguration({ Bucket, LifecycleConfiguration: { Rules } });
  const state = async () => {
    const { Versions, DeleteMarkers = [] } = await s3.listObjectVersions({ Bucket });
    return {
      sizes: Versions.map(({ Size }) => Size),
      markers: DeleteMarkers.length,
      used: (await node.json('/skep/tenants/team')).used,
    };
  };
  const jumpTo = async (days) => {
    clock.set(days * DAY);
    await expect.poll(async () => (await node.status()).heldJump).not.toBe(null);
    const held = await state();
    await node.succeed('/skep/clock/accept', { method: 'POST' });
    return held;
  };

  expect(await jumpTo(3)).toEqual({ sizes: [5, 4, 3, 2, 1, 4], markers: 1, used: 219 });
  // The accepted jump has lengthened the compliance lock of the oldest version.
  await expect.poll(state).toEqual({ sizes: [5, 4, 1], markers: 0, used: 110 });
  await jumpTo(9);
  await expect.poll(state).toEqual({ sizes: [5, 4, 1], markers: 0, used: 10 });
  expect((await node.skep('explain', `${Bucket}/daily`)).stdout).toContain(
    'removed by the lifecycle rule "daily"',
  );
  expect((await node.audit()).findings).toEqual([]);
});

test('with its S3 API off, a node says so', async () => {
  const node = await NodeProcess.start({ 's3-addr': 'off' });
  expect([(await node.status()).s3Url, await node.skep('s3-env')]).toMatchObject([
    null,
    { code: 1, stderr: expect.stringContaining('no S3 API') },
  ]);
});
