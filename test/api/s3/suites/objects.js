import { Agent } from 'node:http';
import { describe, expect, test } from 'vitest';
import { seededBytes } from '../../../support/data.js';
import { bytesOf, codeOf, digest, MIB, uploadParts } from '../../../support/s3.js';
import { ok, vaultAt } from '../../../support/vaults.js';
import { inDays, keysIn, newBucket, newObject, node, outcome, raw, read, s3, TAIL } from './shared-node.js';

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
    await s3.deleteObject({ ...object, IfMatch: '"none yet"' });
    expect(await codeOf(s3.deleteObject({ ...object, IfMatch: '"not a marker"' }))).toBe(
      '412 PreconditionFailed',
    );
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

  test('a download arrives whole although its object is replaced meanwhile, and only then are its chunks freed', async () => {
    const object = await newObject();
    const content = Buffer.concat([seededBytes(MIB, 'being read'), Buffer.alloc(23 * MIB)]);
    const store = async (Key, body) =>
      (await raw('PUT', `/${object.Bucket}/${Key}`, { body })).headers['x-skep-reference'];
    const isHeld = async (reference) => (await node.call(`/chunks/${reference}`)).status === 200;
    const [reference, later] = [await store('key', content), await store('later', 'released later')];
    const download = await s3.getObject(object);
    await store('key', 'new');
    await s3.deleteObject({ ...object, Key: 'later' });
    await expect.poll(() => isHeld(later)).toBe(false);
    expect([await isHeld(reference), (await bytesOf(download)).equals(content)]).toEqual([true, true]);
    await expect.poll(() => isHeld(reference)).toBe(false);

    await store('key', content);
    const cutOff = await s3.getObject(object);
    await store('key', 'new');
    expect((await ok(vaultAt(node, object.Bucket).erase('key'))).pending).toEqual([]);
    expect(await isHeld(reference)).toBe(false);
    cutOff.Body.destroy();
  });

  test('many reads at once each get their own object, also if their versions fit no single reply', async () => {
    const Bucket = await newBucket();
    const Tagging = Array.from(
      { length: 10 },
      (_, index) => `${index}=${encodeURIComponent('€'.repeat(256))}`,
    ).join('&');
    const keys = Array.from({ length: 40 }, (_, index) => `key ${index}`);
    await Promise.all(keys.map((Key) => s3.putObject({ Bucket, Key, Body: Key, Tagging })));
    expect(await Promise.all(keys.map((Key) => read({ Bucket, Key })))).toEqual(keys);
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
