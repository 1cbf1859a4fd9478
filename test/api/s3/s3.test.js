import { readFileSync } from 'node:fs';
import { Agent } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { text as textOf } from 'node:stream/consumers';
import { crc32, gzipSync } from 'node:zlib';
import { GetObjectCommand, PutObjectCommand } from '@aws-sdk/client-s3';
import { getSignedUrl } from '@aws-sdk/s3-request-presigner';
import { beforeAll, describe, expect, test } from 'vitest';
import { verifyReceipt } from '../../../dist/client/index.js';
import { scratchFolder } from '../../../harness/cleanup.js';
import { call } from '../../../harness/http.js';
import { NodeProcess } from '../../../harness/node.js';
import { seededBytes } from '../../support/data.js';
import {
  bytesOf,
  codeOf,
  digest,
  framed,
  MIB,
  rawCall,
  s3AccessOf,
  sdkFor,
  signed,
  uploadParts,
} from '../../support/s3.js';
import { filesHolding, newTenant, ok, post, vaultAt } from '../../support/vaults.js';

let node;
let access;
let s3;
let bucketCount = 0;

/** Two parts that may stand anywhere in a list, of sizes that fit no chunk, and one that may only come last. */
const [FIRST, SECOND, TAIL] = [5 * MIB + 1, 5 * MIB + 4097, 777].map((size) =>
  seededBytes(size, `part ${size}`),
);
const WHOLE = Buffer.concat([FIRST, SECOND, TAIL]);

beforeAll(async () => {
  node = await NodeProcess.start({ 'stamp-shards': 2, 's3-domains': 's3.test' });
  access = await s3AccessOf(node);
  s3 = sdkFor(access);
});

const raw = (...args) => rawCall(access, ...args);
const outcome = async (...args) => (await raw(...args)).outcome;
const inDays = (days) => new Date(Math.round(Date.now() / 1000 + days * 86_400) * 1000);
const crcOf = (bytes) => Buffer.from(crc32(bytes).toString(16).padStart(8, '0'), 'hex').toString('base64');
const setVersioning = (Bucket, Status) =>
  s3.putBucketVersioning({ Bucket, VersioningConfiguration: { Status } });
const read = async (object) => String(await bytesOf(s3.getObject(object)));
const keysIn = async (Bucket) => ((await s3.listObjectsV2({ Bucket })).Contents ?? []).map(({ Key }) => Key);

async function newBucket({ keys = [], versioned, ...terms } = {}, client = s3) {
  const Bucket = `bucket-${++bucketCount}`;
  await client.createBucket({ Bucket, ...terms });
  if (versioned) await setVersioning(Bucket, 'Enabled');
  await Promise.all(keys.map((Key) => client.putObject({ Bucket, Key, Body: Key })));
  return Bucket;
}

const newObject = async (terms) => ({ Bucket: await newBucket(terms), Key: 'key' });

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
    expect((await call(url, { method: 'PUT', body: 'real' })).status).toBe(200);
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
    access = one;
    s3 = sdkFor(access);
  });
});

describe('bodies', () => {
  const content = seededBytes(200_000, 'body');
  const pieces = [content.subarray(0, 65_536), content.subarray(65_536)];
  const [SIGNED, SIGNED_TRAILER, UNSIGNED_TRAILER] = [
    'AWS4-HMAC-SHA256-PAYLOAD',
    'AWS4-HMAC-SHA256-PAYLOAD-TRAILER',
    'UNSIGNED-PAYLOAD-TRAILER',
  ].map((form) => `STREAMING-${form}`);
  const announced = { 'x-amz-trailer': 'x-amz-checksum-crc32' };
  const trailer = `x-amz-checksum-crc32:${crcOf(content)}`;
  const streaming = (payloadHash, headers, body) => ({
    payloadHash,
    body,
    headers: { 'x-amz-decoded-content-length': content.length, ...headers },
  });

  test.each(['CRC32', 'CRC32C', 'CRC64NVME', 'SHA1', 'SHA256'])(
    'a %s checksum is verified, stored and given back, but never with a range',
    async (ChecksumAlgorithm) => {
      const [object, field] = [await newObject(), `Checksum${ChecksumAlgorithm}`];
      const stored = await s3.putObject({ ...object, Body: content, ChecksumAlgorithm });
      expect(stored).toMatchObject({
        ETag: `"${digest('md5', content)}"`,
        ChecksumType: 'FULL_OBJECT',
        [field]: expect.any(String),
      });
      expect(await codeOf(s3.putObject({ ...object, Body: 'other', [field]: stored[field] }))).toBe(
        '400 BadDigest',
      );
      const whole = await s3.getObject({ ...object, ChecksumMode: 'ENABLED' });
      expect([whole[field], (await bytesOf(whole)).equals(content)]).toEqual([stored[field], true]);
      expect(
        (await s3.headObject({ ...object, ChecksumMode: 'ENABLED', Range: 'bytes=1-2' }))[field],
      ).toBeUndefined();
    },
  );

  test('every streaming form stores the content and not its framing', async () => {
    const object = await newObject();
    const forms = [
      streaming(SIGNED, {}, (chain) => framed(pieces, { chain })),
      streaming(SIGNED_TRAILER, announced, (chain) => framed(pieces, { chain, trailer })),
      streaming(
        UNSIGNED_TRAILER,
        { ...announced, 'transfer-encoding': 'chunked' },
        framed(pieces, { trailer }),
      ),
      streaming(UNSIGNED_TRAILER, {}, framed(pieces)),
      { headers: { 'transfer-encoding': 'chunked' }, body: content },
    ];
    const checksums = [];
    for (const [index, form] of forms.entries()) {
      const { headers } = await raw('PUT', `/${object.Bucket}/${index}`, form);
      checksums.push(
        Object.keys(headers)
          .find((name) => name.includes('checksum-crc'))
          .split('-')
          .at(-1),
      );
      expect((await bytesOf(s3.getObject({ ...object, Key: String(index) }))).equals(content)).toBe(true);
    }
    expect(checksums).toEqual(['crc64nvme', 'crc32', 'crc32', 'crc64nvme', 'crc64nvme']);
  });

  test('a body that fails its signature, checksum or length makes no version', async () => {
    const Bucket = await newBucket({ versioned: true });
    const flipped = (body) => body.fill(body[1000] ^ 1, 1000, 1001);
    const faults = [
      [streaming(SIGNED, {}, (chain) => flipped(framed(pieces, { chain }))), '403 SignatureDoesNotMatch'],
      [streaming(SIGNED, {}, (chain) => framed(pieces, { chain }).subarray(0, -86)), '400 IncompleteBody'],
      [streaming(SIGNED, {}, framed(pieces)), '400 InvalidRequest'],
      [
        streaming(SIGNED_TRAILER, announced, (chain) =>
          Buffer.concat([framed(pieces, { chain }).subarray(0, -2), Buffer.from(`${trailer}\r\n\r\n`)]),
        ),
        '400 MalformedTrailerError',
      ],
      [streaming(UNSIGNED_TRAILER, announced, flipped(framed(pieces, { trailer }))), '400 BadDigest'],
      [streaming(UNSIGNED_TRAILER, announced, framed(pieces)), '400 MalformedTrailerError'],
      [streaming(UNSIGNED_TRAILER, {}, framed(pieces, { trailer })), '400 MalformedTrailerError'],
      [
        streaming(
          UNSIGNED_TRAILER,
          { ...announced, 'x-amz-checksum-crc32': crcOf(content) },
          framed(pieces, { trailer }),
        ),
        '400 InvalidRequest',
      ],
      [streaming(UNSIGNED_TRAILER, {}, framed(pieces.slice(1))), '400 IncompleteBody'],
      [
        streaming('UNSIGNED-PAYLOAD', { 'content-encoding': 'aws-chunked' }, framed(pieces)),
        '400 InvalidRequest',
      ],
      [{ payloadHash: UNSIGNED_TRAILER, body: framed(pieces) }, '411 MissingContentLength'],
      [{ payloadHash: digest('sha256', 'other'), body: content }, '400 XAmzContentSHA256Mismatch'],
      [{ headers: { 'content-md5': digest('md5', 'other', 'base64') }, body: WHOLE }, '400 BadDigest'],
      [{ headers: { 'content-md5': 'short' }, body: content }, '400 InvalidDigest'],
      [{ headers: { 'content-length': 5 * 1024 * MIB + 1, expect: '100-continue' } }, '400 EntityTooLarge'],
    ];
    for (const [index, [options, refusal]] of faults.entries())
      expect(await outcome('PUT', `/${Bucket}/key`, options), String(index)).toBe(refusal);

    const { headers } = signed(access, 'PUT', `/${Bucket}/key`, { headers: { 'content-length': 9 } });
    const socket = connect(new URL(access.s3Url).port, '127.0.0.1');
    socket.end(
      `PUT /${Bucket}/key HTTP/1.1\r\n${Object.entries(headers)
        .map((field) => `${field.join(': ')}\r\n`)
        .join('')}\r\nhalf`,
    );
    expect(await textOf(socket)).toMatch(/^HTTP\/1.1 400 .*<Error><Code>/s);
    expect((await ok(vaultAt(node, Bucket).show())).versions).toBe(0);
  });

  test('aws-chunked is no encoding of the content, and gzip is never unpacked', async () => {
    const [object, packed] = [await newObject(), gzipSync('text')];
    for (const [sent, kept] of [
      ['gzip', 'gzip'],
      ['aws-chunked, gzip', 'gzip'],
      ['deflate, gzip', 'deflate, gzip'],
      ['aws-chunked', undefined],
    ]) {
      await s3.putObject({
        ...object,
        Body: Readable.from([packed]),
        ContentLength: packed.length,
        ContentEncoding: sent,
      });
      const { headers, body } = await raw('GET', `/${object.Bucket}/key`);
      expect([headers['content-encoding'], body]).toEqual([kept, packed]);
    }
  });

  test('100 Continue comes once the request is authorised, also for no bytes, and a refusal closes the connection', async () => {
    const Bucket = await newBucket();
    const put = (bucket, body) =>
      raw('PUT', `/${bucket}/key`, {
        headers: { expect: '100-continue', 'content-length': body.length },
        body,
      });
    expect([await put(Bucket, 'bytes'), await put(Bucket, ''), await put('missing', 'bytes')]).toMatchObject([
      { status: 200, continued: true },
      { status: 200, continued: true },
      { status: 404, continued: false, headers: { connection: 'close' } },
    ]);
  });

  test('XML is held against either kind of digest, and refused with a DTD or past its size', async () => {
    const path = `/${await newBucket({ keys: ['a'] })}?delete`;
    const body = '<Delete><Object><Key>a</Key></Object></Delete>';
    const remove = (options) => outcome('POST', path, { body, ...options });
    expect([
      await remove({ headers: { 'content-md5': digest('md5', 'x', 'base64') } }),
      await remove({ headers: { 'x-amz-checksum-crc32': crcOf('x') } }),
      await remove({ body: `<!DOCTYPE Delete>${body}` }),
      await remove({ body: body.replace('</Key>', '</Key><VersionID>1</VersionID>') }),
      await remove({ headers: { 'content-length': 2 * MIB + 1, expect: '100-continue' } }),
      await outcome('GET', path.replace('?delete', '/a')),
      await remove({ headers: { 'content-md5': digest('md5', body, 'base64') } }),
      await remove({ headers: { 'x-amz-checksum-crc32': crcOf(body) } }),
    ]).toEqual([
      '400 BadDigest',
      '400 BadDigest',
      '400 MalformedXML',
      '400 MalformedXML',
      '400 MaxMessageLengthExceeded',
      '200',
      '200',
      '200',
    ]);
  });
});

describe('objects', () => {
  test('a key is any text, and stays that text', async () => {
    const keys = [
      '/a',
      'a',
      'a/',
      'a/b',
      'a//b',
      'x/.',
      '..',
      'a b',
      'a+b',
      '%41',
      'ü',
      'u\u0308',
      '<&"\'>',
      'a?b#c',
      ' ',
      'line\r\nbreak',
      'k'.repeat(1024),
    ];
    const Bucket = await newBucket({ keys });
    expect((await keysIn(Bucket)).sort()).toEqual(keys.toSorted());
    for (const Key of keys) expect(await read({ Bucket, Key })).toBe(Key);
    expect([
      await codeOf(s3.putObject({ Bucket, Key: 'ü'.repeat(513), Body: Buffer.alloc(0) })),
      await outcome('GET', `/${Bucket}/%ff`),
    ]).toEqual(['400 KeyTooLongError', '400 InvalidURI']);
    const { Deleted } = await s3.deleteObjects({
      Bucket,
      Delete: { Objects: [...keys, 'absent'].map((Key) => ({ Key })) },
    });
    expect([Deleted.map(({ Key }) => Key), await keysIn(Bucket)]).toEqual([[...keys, 'absent'], []]);
  });

  test('headers and metadata come back as they were given, with the reference, and no page can run', async () => {
    const object = await newObject();
    const given = {
      ContentType: 'text/html',
      CacheControl: 'no-store',
      ContentDisposition: 'inline',
      ContentLanguage: 'de',
      Metadata: { empty: '', name: 'a "b"' },
    };
    await s3.putObject({ ...object, ...given, Body: '<script></script>' });
    expect(await s3.headObject(object)).toMatchObject({
      ...given,
      ContentLength: 17,
      LastModified: expect.any(Date),
      AcceptRanges: 'bytes',
    });
    const { headers, rawHeaders } = await raw('GET', `/${object.Bucket}/key`);
    expect(headers).toMatchObject({
      'content-security-policy': 'sandbox',
      'x-content-type-options': 'nosniff',
    });
    expect(rawHeaders).toContain('ETag');
    expect(String(await node.download(headers['x-skep-reference']))).toBe('<script></script>');

    const utf8 = Buffer.from('Grüße €').toString('latin1');
    const put = (value) =>
      outcome('PUT', `/${object.Bucket}/key`, { headers: { 'x-amz-meta-a': value }, body: 'x' });
    expect([
      await put('x'.repeat(2048)),
      await put('x'.repeat(40_000)),
      await put('\xff'),
      await put(utf8),
    ]).toEqual(['400 MetadataTooLarge', '400 RequestHeaderSectionTooLarge', '400 InvalidArgument', '200']);
    expect((await raw('HEAD', `/${object.Bucket}/key`)).headers['x-amz-meta-a']).toBe(utf8);
    expect((await ok(vaultAt(node, object.Bucket).stat('key'))).metadata).toEqual({ a: 'Grüße €' });
  });

  test("what Skep's own routes stored is served, with metadata that no header can hold", async () => {
    const vault = vaultAt(node, 'native');
    await ok(vault.create());
    const metadata = encodeURIComponent(JSON.stringify({ 'no name': 'x', split: 'a\r\nInjected: 1' }));
    await ok(vault.put('key', 'secret', { 'swarm-encrypt': 'true', 'skep-metadata': metadata }));
    const { text, headers } = await raw('GET', '/native/key');
    expect([text, headers['x-amz-missing-meta'], headers['x-amz-meta-split'], headers.injected]).toEqual([
      'secret',
      '1',
      `=?UTF-8?B?${btoa('a\r\nInjected: 1')}?=`,
      undefined,
    ]);
    expect(
      await codeOf(s3.putObjectLegalHold({ Bucket: 'native', Key: 'key', LegalHold: { Status: 'ON' } })),
    ).toBe('ok');
  });

  test('ranges and conditions on reads follow S3, and an error after HEAD has no body', async () => {
    const Bucket = await newBucket({ keys: ['0123456789'] });
    const [path, agent] = [`/${Bucket}/0123456789`, new Agent({ keepAlive: true, maxSockets: 1 })];
    const { etag, 'last-modified': date } = (await raw('HEAD', path)).headers;
    const cases = [
      [{ range: 'bytes=2-4' }, '206 234'],
      [{ range: 'bytes=8-' }, '206 89'],
      [{ range: 'bytes=-3' }, '206 789'],
      [{ range: 'bytes=7-99' }, '206 789'],
      [{ range: 'bytes=-99' }, '206 0123456789'],
      [{ range: 'bytes=10-' }, '416 InvalidRange'],
      [{ range: 'bytes=4-2' }, '200 0123456789'],
      [{ range: 'bytes=2-4', 'if-range': '"other"' }, '200 0123456789'],
      [{ 'if-match': '"other"' }, '412 PreconditionFailed'],
      [{ 'if-none-match': `"other", ${etag}` }, '304'],
      [{ 'if-modified-since': date }, '304'],
      [{ 'if-unmodified-since': inDays(-1).toUTCString() }, '412 PreconditionFailed'],
      [{ 'if-match': etag, 'if-unmodified-since': inDays(-1).toUTCString() }, '200 0123456789'],
      [{ 'if-none-match': '"other"', 'if-modified-since': date }, '200 0123456789'],
    ];
    for (const [headers, expected] of cases) {
      const [head, get] = [
        await raw('HEAD', path, { headers, agent }),
        await raw('GET', path, { headers, agent }),
      ];
      expect(
        [get.status < 300 ? `${get.status} ${get.text}` : get.outcome, head.status],
        JSON.stringify(headers),
      ).toEqual([expected, get.status]);
    }
    expect((await raw('GET', `${path}x`)).text).toMatch(
      /<Error><Code>NoSuchKey<\/Code><Message>.+<\/Message><RequestId>[\w-]+<\/RequestId><\/Error>$/,
    );
    agent.destroy();
  });

  test('conditions on writes and deletes are judged, and of many at once exactly one wins', async () => {
    const object = await newObject({ versioned: true });
    const put = (terms) => codeOf(s3.putObject({ ...object, Body: 'x', ...terms }));
    const ETag = `"${digest('md5', 'x')}"`;
    expect(await put({ IfMatch: '*' })).toBe('404 NoSuchKey');
    const race = await Promise.all(Array.from({ length: 8 }, () => put({ IfNoneMatch: '*' })));
    expect(race.sort()).toEqual([...Array(7).fill('412 PreconditionFailed'), 'ok']);
    const { complete } = await uploadParts(s3, object, [TAIL]);
    expect([
      await put({ IfMatch: '"other"' }),
      await put({ IfMatch: ETag }),
      await codeOf(complete({ IfNoneMatch: '*' })),
      await codeOf(complete({ IfMatch: '"other"' })),
      await codeOf(s3.deleteObject({ ...object, IfMatch: '"other"' })),
      await codeOf(s3.deleteObject({ ...object, IfMatch: ETag })),
      await put({ IfMatch: ETag }),
      await codeOf(complete({ IfMatch: ETag })),
      await codeOf(complete({ IfNoneMatch: '*' })),
    ]).toEqual([
      '412 PreconditionFailed',
      'ok',
      '412 PreconditionFailed',
      '412 PreconditionFailed',
      '412 PreconditionFailed',
      'ok',
      '404 NoSuchKey',
      '404 NoSuchKey',
      'ok',
    ]);
  });

  test('tags belong to one version, and have their limits', async () => {
    const object = await newObject({ versioned: true });
    const { VersionId } = await s3.putObject({ ...object, Body: 'x', Tagging: 'b=%C3%BC+1&a' });
    await s3.putObject({ ...object, Body: 'y' });
    const tags = async (terms) => (await s3.getObjectTagging({ ...object, ...terms })).TagSet;
    const tag = (TagSet) => codeOf(s3.putObjectTagging({ ...object, Tagging: { TagSet } }));
    const many = (count) =>
      Array.from({ length: count }, (_, index) => ({
        Key: `${index}`.padEnd(128, '€'),
        Value: '€'.repeat(256),
      }));
    expect([await tags(), await tags({ VersionId })]).toEqual([
      [],
      [
        { Key: 'a', Value: '' },
        { Key: 'b', Value: 'ü 1' },
      ],
    ]);
    expect([
      await tag(many(10)),
      await tag(many(11)),
      await tag([...many(1), ...many(1)]),
      await tag([{ Key: 'k'.repeat(129), Value: '' }]),
    ]).toEqual(['ok', ...Array(3).fill('400 InvalidTag')]);
    await s3.deleteObjectTagging({ ...object, VersionId });
    expect([await tags(), await tags({ VersionId }), (await s3.headObject(object)).TagCount]).toEqual([
      many(10),
      [],
      10,
    ]);
  });
});

describe('listings', () => {
  const keys = ['a.b/c', 'a/b', 'a/c', 'a0', 'b +%', 'b/x/y', '\uffee', '😀'];
  let Bucket;
  beforeAll(async () => {
    Bucket = await newBucket({ keys, versioned: true });
  });
  const namesIn = ({ Contents = [], CommonPrefixes = [] }) => [
    ...Contents.map(({ Key }) => Key),
    ...CommonPrefixes.map(({ Prefix }) => Prefix),
  ];

  test.each([
    [undefined, keys],
    ['', keys],
    ['/', ['a.b/', 'a/', 'a0', 'b +%', 'b/', '\uffee', '😀']],
  ])(
    'with the delimiter %j, both versions give one sorted run, page by page',
    async (Delimiter, expected) => {
      for (const [list, field] of [
        ['listObjects', 'Marker'],
        ['listObjectsV2', 'ContinuationToken'],
      ]) {
        const pages = [];
        do
          pages.push(
            await s3[list]({ Bucket, Delimiter, MaxKeys: 1, [field]: pages.at(-1)?.[`Next${field}`] }),
          );
        while (pages.at(-1).IsTruncated);
        expect([pages.map(namesIn), pages[0].Delimiter]).toEqual([
          expected.map((name) => [name]),
          Delimiter || undefined,
        ]);
      }
    },
  );

  test('no keys are no page, and a token wins over start-after', async () => {
    expect(await s3.listObjectsV2({ Bucket, MaxKeys: 0 })).toMatchObject({ KeyCount: 0, IsTruncated: false });
    const { NextContinuationToken: ContinuationToken } = await s3.listObjectsV2({ Bucket, MaxKeys: 1 });
    const page = await s3.listObjectsV2({
      Bucket,
      ContinuationToken,
      StartAfter: 'b',
      MaxKeys: 2,
      FetchOwner: true,
    });
    expect(page).toMatchObject({
      ContinuationToken,
      StartAfter: 'b',
      KeyCount: 2,
      Contents: [{ Key: 'a/b', Size: 3, Owner: { DisplayName: 'operator' } }, { Key: 'a/c' }],
    });
    for (const query of [
      'max-keys=x',
      'max-keys=-1',
      'list-type=2&continuation-token=made-up',
      'encoding-type=hex',
      `prefix=${'p'.repeat(1025)}`,
    ])
      expect(await outcome('GET', `/${Bucket}?${query}`)).toBe('400 InvalidArgument');
  });

  test('keys, prefixes and markers are encoded on request', async () => {
    expect(
      await s3.listObjects({ Bucket, EncodingType: 'url', Prefix: 'b ', Marker: 'a/ ', Delimiter: '+' }),
    ).toMatchObject({
      EncodingType: 'url',
      Prefix: 'b%20',
      Marker: 'a/%20',
      Delimiter: '%2B',
      CommonPrefixes: [{ Prefix: 'b%20%2B' }],
    });
    expect(namesIn(await s3.listObjectsV2({ Bucket, EncodingType: 'url', Prefix: 'b' }))).toEqual([
      'b%20%2B%25',
      'b/x/y',
    ]);
  });

  test('versions are listed in pages, also while each page is deleted', async () => {
    const bucket = { Bucket: await newBucket({ keys: ['a', 'a/', 'a/b'], versioned: true }) };
    await s3.deleteObject({ ...bucket, Key: 'a' });
    await s3.putObject({ ...bucket, Key: 'a', Body: 'again' });
    const seen = [];
    for (let page = { IsTruncated: true }; page.IsTruncated; ) {
      page = await s3.listObjectVersions({
        ...bucket,
        MaxKeys: 1,
        KeyMarker: page.NextKeyMarker,
        VersionIdMarker: page.NextVersionIdMarker,
      });
      const [{ Key, VersionId, IsLatest, Size = 'marker' }] = page.Versions ?? page.DeleteMarkers;
      seen.push(`${Key} ${Size} ${IsLatest}`);
      await s3.deleteObject({ ...bucket, Key, VersionId });
    }
    expect(seen).toEqual(['a 5 true', 'a marker false', 'a 1 false', 'a/ 2 true', 'a/b 3 true']);
    expect(await codeOf(s3.deleteBucket(bucket))).toBe('ok');
  });
});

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

describe('multipart uploads and copies', () => {
  let object;
  let sent;
  let completed;
  beforeAll(async () => {
    object = await newObject({ ObjectLockEnabledForBucket: true });
    sent = await uploadParts(s3, object, [FIRST, SECOND, TAIL], {
      ContentType: 'a/b',
      Metadata: { a: '1' },
      Tagging: 't=1',
      ObjectLockMode: 'COMPLIANCE',
      ObjectLockRetainUntilDate: inDays(1),
    });
    completed = await Promise.all([sent.complete(), sent.complete()]);
  });
  const copyOf = (Bucket, Key, terms) =>
    s3.copyObject({ Bucket, Key, CopySource: `${object.Bucket}/key`, ...terms });
  const reserve = async () => (await node.status()).reserve;

  test('parts of odd sizes make one object, and completing again gives the same answer', async () => {
    const md5s = Buffer.concat([FIRST, SECOND, TAIL].map((part) => digest('md5', part, 'buffer')));
    const { VersionId } = completed[0];
    const answer = {
      ETag: `"${digest('md5', md5s)}-3"`,
      VersionId,
      ChecksumCRC32: crcOf(WHOLE),
      ChecksumType: 'FULL_OBJECT',
    };
    expect([...completed, await sent.complete()]).toMatchObject([answer, answer, answer]);
    expect(await codeOf(sent.complete({ MultipartUpload: { Parts: sent.Parts.slice(1) } }))).toBe(
      '404 NoSuchUpload',
    );
    expect([sent.upload.UploadId, (await s3.listObjectVersions(object)).Versions.length]).toEqual([
      expect.stringMatching(/^\w+$/),
      1,
    ]);
    const whole = await s3.getObject(object);
    expect(whole).toMatchObject({
      ...answer,
      ContentType: 'a/b',
      Metadata: { a: '1' },
      TagCount: 1,
      ObjectLockMode: 'COMPLIANCE',
    });
    expect((await bytesOf(whole)).equals(WHOLE)).toBe(true);
  });

  test('it is read by range, by part and by its attributes', async () => {
    for (const [start, end] of [
      [FIRST.length - 3, FIRST.length + 3],
      [FIRST.length, FIRST.length + 1],
      [WHOLE.length - 1000, WHOLE.length],
    ])
      expect(await bytesOf(s3.getObject({ ...object, Range: `bytes=${start}-${end - 1}` }))).toEqual(
        WHOLE.subarray(start, end),
      );
    const last = await s3.getObject({ ...object, PartNumber: 3 });
    expect([last.PartsCount, last.ContentRange, last.ChecksumCRC32, await bytesOf(last)]).toEqual([
      3,
      `bytes ${WHOLE.length - 777}-${WHOLE.length - 1}/${WHOLE.length}`,
      crcOf(TAIL),
      TAIL,
    ]);
    expect(
      await node.download(
        (await raw('HEAD', `/${object.Bucket}/key?partNumber=3`)).headers['x-skep-reference'],
      ),
    ).toEqual(TAIL);
    expect(await codeOf(s3.getObject({ ...object, PartNumber: 4 }))).toBe('400 InvalidPart');
    expect(
      await s3.getObjectAttributes({
        ...object,
        ObjectAttributes: ['ETag', 'ObjectSize', 'ObjectParts', 'Checksum'],
        PartNumberMarker: '1',
        MaxParts: 1,
      }),
    ).toMatchObject({
      ETag: completed[0].ETag.slice(1, -1),
      ObjectSize: WHOLE.length,
      Checksum: { ChecksumCRC32: crcOf(WHOLE) },
      ObjectParts: {
        TotalPartsCount: 3,
        IsTruncated: true,
        NextPartNumberMarker: '2',
        Parts: [{ PartNumber: 2, Size: SECOND.length, ChecksumCRC32: crcOf(SECOND) }],
      },
    });
  });

  test('the list of parts is checked, a part sent again replaces the first, and numbers may have gaps', async () => {
    const other = { ...object, Key: 'gaps' };
    const {
      upload,
      Parts: [one, two],
      complete,
    } = await uploadParts(s3, other, [TAIL, TAIL]);
    const send = async (PartNumber, Body) => ({
      PartNumber,
      ETag: (await s3.uploadPart({ ...upload, PartNumber, Body })).ETag,
    });
    const list = (...Parts) => codeOf(complete({ MultipartUpload: { Parts } }));
    expect([
      await list(one, two),
      await list(two, one),
      await list({ ...one, ETag: '"other"' }),
      await list({ ...one, ChecksumCRC32: crcOf('x') }),
      await list({ ...one, PartNumber: 3 }),
      await list(),
      await codeOf(send(0, 'x')),
      await codeOf(send(10_001, 'x')),
    ]).toEqual([
      '400 EntityTooSmall',
      '400 InvalidPartOrder',
      '400 InvalidPart',
      '400 InvalidPart',
      '400 InvalidPart',
      '400 MalformedXML',
      '400 InvalidArgument',
      '400 InvalidArgument',
    ]);
    const [again, last] = [await send(1, FIRST), await send(10_000, '')];
    const pages = [
      await s3.listParts({ ...upload, MaxParts: 2 }),
      await s3.listParts({ ...upload, PartNumberMarker: '2' }),
    ];
    expect(pages).toMatchObject([
      { IsTruncated: true, Parts: [{ PartNumber: 1, Size: FIRST.length }, { PartNumber: 2 }] },
      { IsTruncated: false, Parts: [{ PartNumber: 10_000, Size: 0 }] },
    ]);
    expect([
      await list(one, last),
      await codeOf(complete({ Key: 'another' })),
      await list({ ...again, ETag: again.ETag.slice(1, -1) }, last),
      await codeOf(send(3, 'late')),
    ]).toEqual(['400 InvalidPart', '404 NoSuchUpload', 'ok', '404 NoSuchUpload']);
    expect((await bytesOf(s3.getObject(other))).equals(FIRST)).toBe(true);
  });

  test('a composite checksum ends in the count of parts, and is held against what the writer claims', async () => {
    const other = { ...object, Key: 'composite' };
    const { upload, complete } = await uploadParts(s3, other, [TAIL], { ChecksumAlgorithm: 'SHA256' });
    const ChecksumSHA256 = `${digest('sha256', digest('sha256', TAIL, 'buffer'), 'base64')}-1`;
    const gap = await s3.uploadPart({ ...upload, PartNumber: 2, Body: 'x', ChecksumAlgorithm: 'SHA256' });
    expect([
      await codeOf(s3.uploadPart({ ...upload, PartNumber: 3, Body: 'x', ChecksumAlgorithm: 'SHA1' })),
      await codeOf(complete({ MultipartUpload: { Parts: [{ ...gap, PartNumber: 2 }] } })),
      await codeOf(complete({ ChecksumSHA256: 'bad' })),
      await codeOf(complete({ MpuObjectSize: 1 })),
      await codeOf(
        s3.createMultipartUpload({ ...other, ChecksumAlgorithm: 'SHA1', ChecksumType: 'FULL_OBJECT' }),
      ),
    ]).toEqual([
      '400 InvalidRequest',
      '400 InvalidPartOrder',
      '400 BadDigest',
      '400 InvalidRequest',
      '400 InvalidRequest',
    ]);
    expect([
      await complete({ ChecksumSHA256 }),
      await s3.headObject({ ...other, ChecksumMode: 'ENABLED' }),
    ]).toMatchObject(Array(2).fill({ ChecksumSHA256, ChecksumType: 'COMPOSITE' }));
  });

  test('open uploads are listed in pages, and an abort frees their chunks', async () => {
    const Bucket = await newBucket();
    const body = seededBytes(300, 'aborted part');
    const uploads = [];
    for (const Key of ['a', 'a', 'b/1', 'b/2', 'c'])
      uploads.push((await uploadParts(s3, { Bucket, Key }, [body])).upload);
    const seen = [];
    for (let page = { IsTruncated: true }; page.IsTruncated; ) {
      page = await s3.listMultipartUploads({
        Bucket,
        Delimiter: '/',
        MaxUploads: 1,
        KeyMarker: page.NextKeyMarker,
        UploadIdMarker: page.NextUploadIdMarker,
      });
      seen.push(page.Uploads?.[0].UploadId ?? page.CommonPrefixes[0].Prefix);
    }
    expect(seen).toEqual([uploads[0].UploadId, uploads[1].UploadId, 'b/', uploads[4].UploadId]);
    const reference = (
      await raw('PUT', `/${Bucket}/c?partNumber=2&uploadId=${uploads[4].UploadId}`, { body })
    ).headers['x-skep-reference'];
    expect(await node.chunks('reserve')).toContain(reference);
    for (const upload of uploads) await s3.abortMultipartUpload(upload);
    expect(await codeOf(s3.abortMultipartUpload(uploads[0]))).toBe('404 NoSuchUpload');
    await expect.poll(async () => (await node.chunks('reserve')).includes(reference)).toBe(false);
  });

  test('a copy names its source by an encoded key and a version, and outlasts it', async () => {
    const source = { Bucket: await newBucket({ versioned: true }), Key: 'a ü+?versionId=1' };
    const { VersionId, ETag } = await s3.putObject({
      ...source,
      Body: 'first',
      ContentType: 'a/b',
      Metadata: { a: '1' },
      Tagging: 't=1',
    });
    await s3.putObject({ ...source, Body: 'second' });
    const CopySource = `/${source.Bucket}/${encodeURIComponent(source.Key)}`;
    // Buckets go round the two logs, so one of these shares the source's.
    const targets = [await newObject(), await newObject()];
    for (const target of targets)
      expect(
        await s3.copyObject({ ...target, CopySource: `${CopySource}?versionId=${VersionId}` }),
      ).toMatchObject({ CopySourceVersionId: VersionId, CopyObjectResult: { ETag } });
    const copy = (terms) => codeOf(s3.copyObject({ ...source, CopySource, ...terms }));
    expect([
      await copy(),
      await copy({ Key: 'b', CopySourceIfMatch: ETag }),
      await copy({ Key: 'b', CopySourceIfNoneMatch: '*' }),
      await copy({ CopySource: 'nothing' }),
      await copy({ CopySource: `${source.Bucket}/absent` }),
      await copy({ MetadataDirective: 'REPLACE', Metadata: { b: '2' }, ChecksumAlgorithm: 'SHA1' }),
    ]).toEqual([
      '400 InvalidRequest',
      '412 PreconditionFailed',
      '412 PreconditionFailed',
      '400 InvalidArgument',
      '404 NoSuchKey',
      'ok',
    ]);
    expect(await s3.headObject({ ...source, ChecksumMode: 'ENABLED' })).toMatchObject({
      Metadata: { b: '2' },
      ChecksumSHA1: digest('sha1', 'second', 'base64'),
    });
    expect((await ok(vaultAt(node, source.Bucket).erase(source.Key))).versionIds.length).toBe(3);
    for (const target of targets)
      expect([await read(target), await s3.headObject(target)]).toMatchObject([
        'first',
        { ContentType: 'a/b', Metadata: { a: '1' }, TagCount: 1 },
      ]);
  });

  test('a copy of a multipart object stores no chunk, and within one log sends none', async () => {
    const uploaded = async () =>
      Number(
        /^skep_content_bytes_total{direction="in"} (\d+)/m.exec((await node.succeed('/metrics')).body)[1],
      );
    const [chunks, moved] = [await reserve(), []];
    for (const Bucket of [object.Bucket, await newBucket(), await newBucket()]) {
      const before = await uploaded();
      expect((await copyOf(Bucket, 'copy')).CopyObjectResult.ETag).toBe(completed[0].ETag);
      moved.push((await uploaded()) > before);
      const copied = await s3.getObject({ Bucket, Key: 'copy' });
      expect([
        copied.ObjectLockMode,
        (await bytesOf(copied)).equals(WHOLE),
        (await s3.listMultipartUploads({ Bucket, Prefix: 'copy' })).Uploads,
      ]).toEqual([undefined, true, undefined]);
    }
    expect([moved.sort(), (await reserve()) <= chunks]).toEqual([[false, false, true], true]);
  });

  test('a part is copied from any range', async () => {
    const target = { ...object, Key: 'pieced' };
    const { upload, complete } = await uploadParts(s3, target, []);
    const copy = (PartNumber, CopySourceRange) =>
      s3.uploadPartCopy({ ...upload, PartNumber, CopySource: `${object.Bucket}/key`, CopySourceRange });
    for (const range of ['0-2', 'bytes=0', 'bytes=2-1', 'bytes=0-', 'bytes=0-2,3-5'])
      expect(await codeOf(copy(1, range))).toBe('400 InvalidArgument');
    expect(await codeOf(copy(1, `bytes=0-${WHOLE.length}`))).toBe('416 InvalidRange');
    const across = WHOLE.subarray(FIRST.length - 5, FIRST.length + 6);
    const copies = [
      await copy(1, `bytes=${FIRST.length}-${WHOLE.length - 778}`),
      await copy(2, `bytes=${FIRST.length - 5}-${FIRST.length + 5}`),
      await copy(3),
    ];
    const Parts = copies.map(({ CopyPartResult: { ETag } }, index) => ({ ETag, PartNumber: index + 1 }));
    expect(Parts.map(({ ETag }) => ETag)).toEqual(
      [SECOND, across, WHOLE].map((bytes) => `"${digest('md5', bytes)}"`),
    );
    await complete({ MultipartUpload: { Parts: Parts.slice(0, 2) } });
    expect((await bytesOf(s3.getObject(target))).equals(Buffer.concat([SECOND, across]))).toBe(true);
  });

  test('its receipt proves its content and its lock, and no other list of parts', async () => {
    const [vault, { genesis }] = [vaultAt(node, object.Bucket), await node.status()];
    const receiptOf = async (query) => (await ok(vault.receipt('key', query))).receipt;
    const verify = (receipt, content) => verifyReceipt(JSON.stringify(receipt), { genesis, content });
    const receipt = await receiptOf();
    expect(await verify(receipt, WHOLE)).toMatchObject({
      key: 'key',
      mode: 'compliance',
      size: WHOLE.length,
      reference: null,
      parts: (await ok(vault.stat('key'))).parts,
      contentChecked: true,
      custody: { readable: true },
    });
    await expect(verify(receipt, Buffer.concat([FIRST, SECOND, Buffer.alloc(777)]))).rejects.toThrow(
      'part 3 leads to another reference',
    );
    await expect(verify(receipt, FIRST)).rejects.toThrow('not for this content');
    for (const parts of [null, (await ok(vault.receipt('pieced'))).receipt.parts])
      await expect(verify({ ...receipt, parts })).rejects.toThrow('does not list the parts');

    const range = { start: FIRST.length + 10, end: FIRST.length + 20 };
    const partial = await receiptOf({ range: `${range.start}-${range.end - 1}` });
    expect((await verify(partial, WHOLE.subarray(range.start, range.end))).range).toEqual(range);
    await expect(verify(partial, WHOLE.subarray(10, 20))).rejects.toThrow('not for this content');
    expect((await vault.receipt('key', { range: `0-${FIRST.length}` })).json.message).toContain('one part');
  });

  test("Skep's own commands fetch, explain and erase a multipart object", async () => {
    const [Bucket, folder] = [await newBucket(), scratchFolder()];
    const parts = [seededBytes(5 * MIB, 'erased'), seededBytes(100, 'erased tail')];
    const [content, name, path] = [Buffer.concat(parts), `${Bucket}/key`, (file) => join(folder, file)];
    await (await uploadParts(s3, { Bucket, Key: 'key' }, parts)).complete();
    await node.skep('get', `${Bucket}/`, '-o', path('all'));
    expect([
      readFileSync(path('all/key')).equals(content),
      (await ok(vaultAt(node, Bucket).get('key'))).equals(content),
    ]).toEqual([true, true]);
    expect((await node.skep('explain', name, '--json')).json).toMatchObject({
      state: 'stored',
      size: content.length,
      chunks: 1280 + 10 + 1 + 1,
      chunksMissing: 0,
    });

    const { json: erasure } = await node.skep(
      'erase',
      name,
      '--reason',
      'asked',
      '--yes',
      '--receipt',
      path('erased.json'),
      '--json',
    );
    expect([
      erasure.chunks,
      erasure.chunksKept,
      filesHolding([join(node.dataDir, 'chunks')], parts[1]),
    ]).toEqual([1292, 0, []]);
    const { genesis } = await node.status();
    expect(
      await verifyReceipt(readFileSync(path('erased.json'), 'utf8'), { genesis, content }),
    ).toMatchObject({ kind: 'erasure', contentChecked: true, erased: [{ size: content.length }] });
    expect((await node.skep('explain', name, '--json')).json).toMatchObject({
      state: 'erased',
      erasures: [{ pending: [] }],
    });
    expect(await codeOf(s3.getObject({ Bucket, Key: 'key' }))).toBe('404 NoSuchKey');
  });
});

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

test('after all of this the audit passes, and the node has logged no fault', async () => {
  expect([(await node.audit()).findings, node.log]).toEqual([
    [],
    expect.not.stringContaining('"level":"error"'),
  ]);
});
