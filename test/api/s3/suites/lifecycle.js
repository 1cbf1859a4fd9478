import { describe, expect, test } from 'vitest';
import { codeOf } from '../../../support/s3.js';
import { keysIn, newBucket, s3 } from './shared-node.js';

describe('lifecycle rules', () => {
  const configure = (Bucket, ...Rules) =>
    codeOf(s3.putBucketLifecycleConfiguration({ Bucket, LifecycleConfiguration: { Rules } }));

  test('they come back as they were given, and show in the answers that they concern', async () => {
    const Bucket = await newBucket();
    const Rules = [
      {
        ID: 'old form',
        Prefix: 'logs/',
        Status: 'Enabled',
        Expiration: { Days: 3 },
        AbortIncompleteMultipartUpload: { DaysAfterInitiation: 1 },
      },
      {
        ID: 'b',
        Filter: { And: { Prefix: 'p', Tags: [{ Key: 'k', Value: 'v' }], ObjectSizeLessThan: 9 } },
        Status: 'Disabled',
        NoncurrentVersionExpiration: { NoncurrentDays: 2, NewerNoncurrentVersions: 3 },
      },
      { ID: 'c', Filter: { Prefix: '' }, Status: 'Enabled', Expiration: { ExpiredObjectDeleteMarker: true } },
    ];
    expect([
      await configure(Bucket, ...Rules),
      (await s3.getBucketLifecycleConfiguration({ Bucket })).Rules,
    ]).toEqual(['ok', Rules]);
    const expiring = [
      await s3.putObject({ Bucket, Key: 'logs/a', Body: Buffer.alloc(0) }),
      await s3.headObject({ Bucket, Key: 'logs/a' }),
    ];
    expect(expiring).toMatchObject(
      Array(2).fill({
        Expiration: expect.stringMatching(/^expiry-date=".* 00:00:00 GMT", rule-id="old%20form"$/),
      }),
    );
    expect((await s3.putObject({ Bucket, Key: 'other', Body: Buffer.alloc(0) })).Expiration).toBeUndefined();
    expect((await s3.createMultipartUpload({ Bucket, Key: 'logs/b' })).AbortRuleId).toBe('old%20form');
    const rule = { ID: 'x', Filter: {}, Status: 'Enabled', Expiration: { Days: 1 } };
    expect([
      await configure(Bucket, rule, rule),
      await configure(Bucket, { ...rule, Expiration: { Days: 0 } }),
      await configure(Bucket, { ...rule, Status: 'enabled' }),
      await configure(Bucket, { ...rule, Prefix: 'a' }),
      await configure(Bucket, { ...rule, Transitions: [{ Days: 1, StorageClass: 'GLACIER' }] }),
      await codeOf(s3.deleteBucketLifecycle({ Bucket })),
      await codeOf(s3.getBucketLifecycleConfiguration({ Bucket })),
    ]).toEqual([
      '400 InvalidArgument',
      '400 InvalidArgument',
      '400 MalformedXML',
      '400 MalformedXML',
      '501 NotImplemented',
      'ok',
      '404 NoSuchLifecycleConfiguration',
    ]);
  });

  test('a rule whose date has passed expires what it covers, but nothing that is locked', async () => {
    const Bucket = await newBucket({ keys: ['kept', 'old/b'], ObjectLockEnabledForBucket: true });
    await s3.putObject({ Bucket, Key: 'old/a', Body: Buffer.alloc(0), ObjectLockLegalHoldStatus: 'ON' });
    await configure(Bucket, {
      ID: 'past',
      Filter: { Prefix: 'old/' },
      Status: 'Enabled',
      Expiration: { Date: new Date('2020-01-01') },
    });
    await expect.poll(() => keysIn(Bucket)).toEqual(['kept', 'old/a']);
  });
});
