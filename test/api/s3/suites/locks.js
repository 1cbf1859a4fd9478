import { describe, expect, test } from 'vitest';
import { codeOf, sdkFor, uploadParts } from '../../../support/s3.js';
import { ok, post, vaultAt } from '../../../support/vaults.js';
import {
  access,
  inDays,
  newObject,
  node,
  outcome,
  raw,
  read,
  s3,
  setVersioning,
  TAIL,
} from './shared-node.js';

describe('versions and locks', () => {
  test('a delete adds a marker, and writes without versioning share the id null', async () => {
    const object = await newObject({ keys: ['key'] });
    const path = `/${object.Bucket}/key`;
    await setVersioning(object.Bucket, 'Enabled');
    const { VersionId } = await s3.putObject({ ...object, Body: 'second' });
    const marker = await s3.deleteObject(object);
    expect(marker.DeleteMarker).toBe(true);
    expect([await raw('GET', path), await raw('GET', `${path}?versionId=${marker.VersionId}`)]).toMatchObject(
      [
        { outcome: '404 NoSuchKey', headers: { 'x-amz-delete-marker': 'true' } },
        {
          outcome: '405 MethodNotAllowed',
          headers: { 'x-amz-delete-marker': 'true', 'last-modified': expect.any(String) },
        },
      ],
    );
    await s3.deleteObject({ ...object, VersionId: marker.VersionId });
    expect([await read(object), await read({ ...object, VersionId: 'null' })]).toEqual(['second', 'key']);

    await setVersioning(object.Bucket, 'Suspended');
    expect((await s3.putObject({ ...object, Body: 'third' })).VersionId).toBeUndefined();
    expect((await s3.listObjectVersions(object)).Versions.map((version) => version.VersionId)).toEqual([
      'null',
      VersionId,
    ]);
    expect(await s3.deleteObject({ ...object, Key: 'never there' })).toMatchObject({
      DeleteMarker: true,
      VersionId: 'null',
    });
    expect([
      await outcome('GET', `${path}?versionId=${'0'.repeat(32)}`),
      await outcome('GET', `${path}?versionId=x`),
    ]).toEqual(['404 NoSuchVersion', '400 InvalidArgument']);
  });

  test('Object Lock needs versioning, may be switched on later, and then gives its default', async () => {
    const object = await newObject({ keys: ['key'] });
    const configure = (DefaultRetention) =>
      codeOf(
        s3.putObjectLockConfiguration({
          ...object,
          ObjectLockConfiguration: {
            ObjectLockEnabled: 'Enabled',
            Rule: DefaultRetention && { DefaultRetention },
          },
        }),
      );
    const hold = () => codeOf(s3.putObjectLegalHold({ ...object, LegalHold: { Status: 'ON' } }));
    expect([
      await configure(),
      await codeOf(setVersioning(object.Bucket, 'Enabled')),
      await codeOf(s3.getObjectLockConfiguration(object)),
      await hold(),
      await codeOf(s3.getObjectRetention(object)),
      await codeOf(s3.putObject({ ...object, Body: Buffer.alloc(0), ObjectLockLegalHoldStatus: 'ON' })),
      await configure({ Mode: 'GOVERNANCE', Days: 0 }),
      await configure({ Mode: 'GOVERNANCE', Days: 1, Years: 1 }),
      await configure({ Mode: 'governance', Days: 1 }),
      await configure(),
      await codeOf(setVersioning(object.Bucket, 'Suspended')),
      await codeOf(s3.getObjectRetention(object)),
      await hold(),
      await configure({ Mode: 'GOVERNANCE', Days: 2 }),
    ]).toEqual([
      '409 InvalidBucketState',
      'ok',
      '404 ObjectLockConfigurationNotFoundError',
      ...Array(3).fill('400 InvalidRequest'),
      '400 InvalidRetentionPeriod',
      '400 MalformedXML',
      '400 MalformedXML',
      'ok',
      '409 InvalidBucketState',
      '404 NoSuchObjectLockConfiguration',
      'ok',
      'ok',
    ]);
    expect((await s3.getObjectLockConfiguration(object)).ObjectLockConfiguration).toEqual({
      ObjectLockEnabled: 'Enabled',
      Rule: { DefaultRetention: { Mode: 'GOVERNANCE', Days: 2 } },
    });
    await s3.putObject({ ...object, Body: 'new' });
    const [{ LastModified }] = (await s3.listObjectsV2(object)).Contents;
    expect((await s3.getObjectRetention(object)).Retention).toEqual({
      Mode: 'GOVERNANCE',
      RetainUntilDate: new Date(+LastModified + 2 * 86_400_000),
    });
  });

  test.each([
    ['GOVERNANCE', 'ok'],
    ['COMPLIANCE', '403 AccessDenied'],
  ])('a lock in %s mode guards one version, on every route', async (Mode, bypassed) => {
    const object = await newObject({ ObjectLockEnabledForBucket: true });
    const until = inDays(2);
    const { VersionId } = await s3.putObject({
      ...object,
      Body: 'x',
      ObjectLockMode: Mode,
      ObjectLockRetainUntilDate: until,
    });
    const version = { ...object, VersionId };
    expect(await s3.headObject(object)).toMatchObject({
      ObjectLockMode: Mode,
      ObjectLockRetainUntilDate: until,
    });
    const retain = (Retention, BypassGovernanceRetention) =>
      codeOf(s3.putObjectRetention({ ...version, Retention, BypassGovernanceRetention }));
    const weak = sdkFor({
      ...access,
      ...(await ok(post(node, '/skep/access-keys', { bypassGovernance: false }))),
    });
    expect([
      await codeOf(s3.putObject({ ...object, Body: 'newer' })),
      await codeOf(s3.deleteObject(object)),
      await retain({ Mode, RetainUntilDate: inDays(3) }),
    ]).toEqual(['ok', 'ok', 'ok']);
    expect([
      await codeOf(s3.deleteObject(version)),
      await codeOf(weak.deleteObject({ ...version, BypassGovernanceRetention: true })),
      await retain({ Mode, RetainUntilDate: until }),
      await retain({ Mode: Mode === 'GOVERNANCE' ? 'COMPLIANCE' : 'GOVERNANCE', RetainUntilDate: inDays(4) }),
      await retain({}),
    ]).toEqual(Array(5).fill('403 AccessDenied'));
    expect(
      (await s3.deleteObjects({ ...object, Delete: { Objects: [version], Quiet: true } })).Errors,
    ).toMatchObject([{ Key: 'key', VersionId, Code: 'AccessDenied' }]);
    const vault = vaultAt(node, object.Bucket);
    expect([
      (await vault.erase('key')).json.reason,
      (await vault.remove('key', { versionId: VersionId })).json.reason,
      await codeOf(s3.deleteBucket(object)),
    ]).toEqual(['object_locked', 'object_locked', '409 BucketNotEmpty']);
    expect([
      await retain({ Mode, RetainUntilDate: until }, true),
      await codeOf(s3.deleteObject({ ...version, BypassGovernanceRetention: true })),
    ]).toEqual([bypassed, bypassed]);
  });

  test("a legal hold has no bypass, and Veeam's XML without a namespace is read", async () => {
    const object = await newObject({ ObjectLockEnabledForBucket: true });
    const { VersionId } = await (
      await uploadParts(s3, object, [TAIL], { ObjectLockLegalHoldStatus: 'ON' })
    ).complete();
    const remove = () => codeOf(s3.deleteObject({ ...object, VersionId, BypassGovernanceRetention: true }));
    const retain = (date) =>
      outcome('PUT', `/${object.Bucket}/key?retention`, {
        body: `<Retention><Mode>GOVERNANCE</Mode><RetainUntilDate>${date}</RetainUntilDate></Retention>`,
      });
    expect([
      await retain('2001-01-01T00:00:00Z'),
      await retain('2140-01-01T00:00:00.0000000Z'),
      await remove(),
      (await s3.getObjectLegalHold(object)).LegalHold.Status,
    ]).toEqual(['400 InvalidArgument', '200', '403 AccessDenied', 'ON']);
    await s3.putObjectLegalHold({ ...object, LegalHold: { Status: 'OFF' } });
    expect([
      await remove(),
      await outcome('GET', `/${object.Bucket}/.system-d26a9498-cb7c-4a87-a44a-8ae204f5ba6c/system.xml`),
    ]).toEqual(['ok', '404 NoSuchKey']);
  });
});
