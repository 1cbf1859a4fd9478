import { describe, expect, test } from 'vitest';
import { codeOf } from '../../../support/s3.js';
import { ok, vaultAt } from '../../../support/vaults.js';
import { newBucket, node, outcome, raw, read, s3 } from './shared-node.js';

describe('buckets', () => {
  test('a bucket is a vault without versions, and answers what clients ask before they begin', async () => {
    const Bucket = await newBucket({ keys: ['a'], ACL: 'private' });
    await s3.createBucket({ Bucket, CreateBucketConfiguration: { LocationConstraint: 'eu-west-1' } });
    expect(await ok(vaultAt(node, Bucket).show())).toMatchObject({ versioning: 'off', objects: 1 });
    expect((await s3.headBucket({ Bucket })).BucketRegion).toBe('us-east-1');
    expect((await raw('GET', `/${Bucket}?location`, { region: 'anywhere' })).text).toMatch(
      /<LocationConstraint [^>]*><\/LocationConstraint>$/,
    );
    expect((await s3.getBucketVersioning({ Bucket })).Status).toBeUndefined();
    expect([
      await codeOf(s3.createBucket({ Bucket, ObjectLockEnabledForBucket: true })),
      await codeOf(s3.createBucket({ Bucket: 'No_Name' })),
      await codeOf(s3.deleteBucket({ Bucket })),
      await codeOf(s3.deleteObject({ Bucket, Key: 'a' })),
      await codeOf(s3.createMultipartUpload({ Bucket, Key: 'left open' })),
      await codeOf(s3.deleteBucket({ Bucket })),
      await codeOf(s3.deleteBucket({ Bucket })),
    ]).toEqual([
      '409 BucketAlreadyOwnedByYou',
      '400 InvalidBucketName',
      '409 BucketNotEmpty',
      'ok',
      'ok',
      'ok',
      '404 NoSuchBucket',
    ]);
  });

  test('buckets are listed in pages', async () => {
    for (const Bucket of ['paged-b', 'paged-a', 'paged-c']) await s3.createBucket({ Bucket });
    const first = await s3.listBuckets({ Prefix: 'paged', MaxBuckets: 2 });
    const second = await s3.listBuckets({ Prefix: 'paged', ContinuationToken: first.ContinuationToken });
    expect([first, second].map(({ Buckets }) => Buckets.map(({ Name }) => Name))).toEqual([
      ['paged-a', 'paged-b'],
      ['paged-c'],
    ]);
    expect(second.ContinuationToken).toBeUndefined();
  });

  test('a bucket may be named by the host', async () => {
    const Bucket = await newBucket({ keys: ['a/b'] });
    for (const host of [`${Bucket}.s3.test`, `${Bucket}.localhost:9000`])
      expect((await raw('GET', '/a/b', { headers: { host } })).text).toBe('a/b');
  });

  test('what is not built gets 501, and is never taken for something else', async () => {
    const Bucket = await newBucket({ keys: ['key'] });
    const asked = [
      ...['acl', 'restore', 'futureThing', 'tagging&acl', 'versionId=null', 'partNumber=1', 'policy=x'].map(
        (query) => ['PUT', `/key?${query}`],
      ),
      ...['policy', 'cors', 'encryption', 'tagging', 'website', 'replication'].flatMap((query) =>
        ['GET', 'PUT', 'DELETE'].map((method) => [method, `?${query}`]),
      ),
      ['POST', ''],
      ['POST', '/key?select&select-type=2'],
      ['PATCH', '/key'],
      ['DELETE', '/key?annotation'],
      ['GET', '/key?torrent'],
      ...Object.entries({
        'x-amz-server-side-encryption': 'AES256',
        'x-amz-server-side-encryption-customer-algorithm': 'AES256',
        'x-amz-grant-read': 'id=x',
        'x-amz-acl': 'public-read',
        'x-amz-storage-class': 'GLACIER',
        'x-amz-website-redirect-location': '/',
        'x-amz-write-offset-bytes': '3',
        'x-amz-object-lock-event-hold': 'ON',
        'x-amz-checksum-sha512': 'AA==',
        'x-amz-sdk-checksum-algorithm': 'XXHASH3',
        'if-unmodified-since': new Date().toUTCString(),
        'if-match': '"a", "b"',
        'content-range': 'bytes 0-4/9',
      }).map(([name, value]) => ['PUT', '/key', { [name]: value }]),
      ['DELETE', '/key', { 'x-amz-if-match-size': '1' }],
    ];
    for (const [method, rest, headers] of asked)
      expect(
        await outcome(method, `/${Bucket}${rest}`, { headers, body: method === 'PUT' ? 'other' : undefined }),
        `${method} ${rest} ${JSON.stringify(headers)}`,
      ).toBe('501 NotImplemented');
    expect(await read({ Bucket, Key: 'key' })).toBe('key');
    expect(
      await codeOf(s3.putObject({ Bucket, Key: 'key', Body: 'x', ACL: 'private', StorageClass: 'STANDARD' })),
    ).toBe('ok');
  });
});
