import { connect } from 'node:net';
import { Readable } from 'node:stream';
import { text as textOf } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { seededBytes } from '../../../support/data.js';
import { bytesOf, codeOf, digest, framed, MIB, signed } from '../../../support/s3.js';
import { ok, vaultAt } from '../../../support/vaults.js';
import { access, crcOf, newBucket, newObject, node, outcome, raw, s3, WHOLE } from './shared-node.js';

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
