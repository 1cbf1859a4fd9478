import { GetObjectCommand, PutObjectCommand } from '@aws-sdk/client-s3';
import { getSignedUrl } from '@aws-sdk/s3-request-presigner';
import { describe, expect, test } from 'vitest';
import { call } from '../../../../harness/http.js';
import { codeOf, digest, MIB, rawCall, s3AccessOf, sdkFor, uploadParts } from '../../../support/s3.js';
import { newTenant, ok, post } from '../../../support/vaults.js';
import { access, FIRST, inDays, newBucket, newObject, node, outcome, s3, useAccess } from './shared-node.js';

describe('signatures', () => {
  test('a request is refused unless its key has signed all of it, and lately', async () => {
    const path = `/${await newBucket()}/key`;
    const put = async (changes, options) =>
      (await rawCall({ ...access, ...changes }, 'PUT', path, { body: 'x', ...options })).outcome;
    expect([
      await put({ secretAccessKey: 'other' }),
      await put({ accessKeyId: 'SKAAAAAAAAAAAAAAAAAA' }),
      await put({}, { unsigned: { authorization: undefined } }),
      await put({}, { unsigned: { 'x-amz-meta-added': 'later' } }),
      await put({}, { headers: { 'content-type': 'a/b' }, unsigned: { 'content-type': 'c/d' } }),
      await put({}, { time: Date.now() - 16 * 60_000 }),
      await put({}, { unsigned: { authorization: 'AWS4-HMAC-SHA256 Credential=x' } }),
      await put({}, { headers: { 'x-amz-security-token': 'left over' } }),
      await outcome('HEAD', path),
    ]).toEqual([
      '403 SignatureDoesNotMatch',
      '403 InvalidAccessKeyId',
      '403 AccessDenied',
      '403 AccessDenied',
      '403 SignatureDoesNotMatch',
      '403 RequestTimeTooSkewed',
      '400 AuthorizationHeaderMalformed',
      '400 InvalidToken',
      '404',
    ]);
  });

  test('the query and the headers are signed in their canonical form, and a path in either spelling', async () => {
    const Bucket = await newBucket();
    const headers = { 'x-amz-meta-twice': ['a', 'b'], 'x-amz-meta-wide': 'a   b' };
    expect(
      await outcome('PUT', `/${Bucket}/a(b)=c?x-id-2=1&x-id=PutObject&z=%20+%2B`, { headers, body: 'x' }),
    ).toBe('200');
    expect(await outcome('GET', `/${Bucket}/a(b)=c`, { signedPath: `/${Bucket}/a%28b%29%3Dc` })).toBe('200');
    expect((await s3.headObject({ Bucket, Key: 'a(b)=c' })).Metadata).toEqual({
      twice: 'a,b',
      wide: 'a   b',
    });
  });

  test('presigned URLs write and read, for at most a week, and version 2 is refused by name', async () => {
    const object = { ...(await newObject()), Key: 'a b+ü' };
    const url = await getSignedUrl(s3, new PutObjectCommand({ ...object, Metadata: { by: 'url' } }));
    expect(url).toContain('x-amz-checksum-crc32=AAAAAA');
    const put = async (body, headers) => (await call(url, { method: 'PUT', body, headers })).status;
    const hashed = { 'x-amz-content-sha256': digest('sha256', 'real') };
    expect([await put('first'), await put('real', hashed), await put('other', hashed)]).toEqual([
      200, 200, 400,
    ]);
    const reading = await getSignedUrl(
      s3,
      new GetObjectCommand({ ...object, ResponseContentDisposition: 'attachment; filename="ü"' }),
      { expiresIn: 604_800 },
    );
    const { body, headers } = await call(reading);
    expect([
      String(body),
      headers['x-amz-meta-by'],
      Buffer.from(headers['content-disposition'], 'latin1').toString(),
    ]).toEqual(['real', 'url', 'attachment; filename="ü"']);
    const expired = await getSignedUrl(s3, new GetObjectCommand(object), {
      expiresIn: 60,
      signingDate: inDays(-1),
    });
    for (const refused of [expired, reading.replace('604800', '604801'), reading.replace('a%20b', 'c')])
      expect((await call(refused)).status).toBe(403);
    const old = await call(
      `${access.s3Url}/${object.Bucket}/k?AWSAccessKeyId=${access.accessKeyId}&Signature=x&Expires=9999999999`,
    );
    expect([old.status, String(old.body)]).toEqual([400, expect.stringContaining('s3v4')]);
  });

  test("a tenant reaches only its own buckets, within its quota and its key's terms", async () => {
    const [key, foreign] = [await newTenant(node, 'team', 6 * MIB), await newBucket({ keys: ['secret'] })];
    const newKey = async (terms) =>
      sdkFor({ ...access, ...(await ok(post(node, '/skep/access-keys', { tenant: 'team', ...terms }))) });
    const [own, reader, hasty] = [
      sdkFor({ ...access, ...key }),
      await newKey({ readOnly: true }),
      await newKey({ rateLimit: 1 }),
    ];
    const object = { Bucket: await newBucket({ keys: ['a'] }, own), Key: 'key' };
    expect((await own.listBuckets({})).Buckets.map(({ Name }) => Name)).toEqual([object.Bucket]);
    const { upload } = await uploadParts(own, object, [FIRST]);
    const used = async () => (await node.json('/skep/tenants/team')).used;
    expect(await used()).toBe(FIRST.length + 1);
    expect([
      await codeOf(own.getObject({ Bucket: foreign, Key: 'secret' })),
      await codeOf(own.copyObject({ ...object, CopySource: `${foreign}/secret` })),
      await codeOf(own.createBucket({ Bucket: foreign })),
      await codeOf(own.listObjects({ ...object, ExpectedBucketOwner: 'another' })),
      await codeOf(reader.headObject({ ...object, Key: 'a', ExpectedBucketOwner: 'team' })),
      await codeOf(reader.deleteObject({ ...object, Key: 'a' })),
      await codeOf(own.putObject({ ...object, Body: FIRST.subarray(0, MIB) })),
      await codeOf(own.abortMultipartUpload(upload)),
      await codeOf(own.putObject({ ...object, Body: FIRST.subarray(0, 4 * MIB) })),
      await codeOf(own.copyObject({ ...object, Key: 'copy', CopySource: `${object.Bucket}/key` })),
    ]).toEqual([
      '403 AccessDenied',
      '403 AccessDenied',
      '409 BucketAlreadyExists',
      '403 AccessDenied',
      'ok',
      '403 AccessDenied',
      '403 QuotaExceeded',
      'ok',
      'ok',
      '403 QuotaExceeded',
    ]);
    expect(await used()).toBe(4 * MIB + 1);
    expect(await Promise.all([1, 2, 3, 4].map(() => codeOf(hasty.listBuckets({}))))).toContain(
      '503 SlowDown',
    );
    await node.json(`/skep/access-keys/${key.accessKeyId}`, { method: 'DELETE' });
    expect(await codeOf(own.listBuckets({}))).toBe('403 InvalidAccessKeyId');
  });

  test('s3-env prints the same key each time, and a new one once that is revoked', async () => {
    const { stdout } = await node.skep('s3-env');
    expect(stdout).toContain(
      `export AWS_ENDPOINT_URL='${(await node.status()).s3Url}'\nexport AWS_ACCESS_KEY_ID='${access.accessKeyId}'\nexport AWS_SECRET_ACCESS_KEY='${access.secretAccessKey}'`,
    );
    await node.json(`/skep/access-keys/${access.accessKeyId}`, { method: 'DELETE' });
    const [one, other] = await Promise.all([s3AccessOf(node), s3AccessOf(node)]);
    expect([one.accessKeyId === access.accessKeyId, one]).toEqual([false, other]);
    useAccess(one);
  });
});
