import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { verifyReceipt } from '../../../../dist/client/index.js';
import { scratchFolder } from '../../../../harness/cleanup.js';
import { seededBytes } from '../../../support/data.js';
import { bytesOf, codeOf, digest, MIB, uploadParts } from '../../../support/s3.js';
import { filesHolding, ok, vaultAt } from '../../../support/vaults.js';
import {
  crcOf,
  FIRST,
  inDays,
  newBucket,
  newObject,
  node,
  outcome,
  raw,
  read,
  SECOND,
  s3,
  TAIL,
  WHOLE,
} from './shared-node.js';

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

  test('completing an upload may repeat its terms, and cannot change them', async () => {
    const { upload, Parts } = await uploadParts(s3, { ...object, Key: 'terms' }, [TAIL], {
      Metadata: { a: '1' },
    });
    const body = `<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>${Parts[0].ETag}</ETag></Part></CompleteMultipartUpload>`;
    const complete = (headers) =>
      outcome('POST', `/${object.Bucket}/terms?uploadId=${upload.UploadId}`, { body, headers });
    expect([
      await complete({ 'x-amz-object-lock-legal-hold': 'ON' }),
      await complete({ 'x-amz-meta-a': '2' }),
      await complete({ 'x-amz-meta-a': '1' }),
    ]).toEqual(['400 InvalidRequest', '400 InvalidRequest', '200']);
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
      "the object's part 3. It is other content, unless",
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

    await s3.createMultipartUpload({ Bucket, Key: 'key' });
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
    expect(erasure.outOfReach).toContainEqual(expect.stringContaining('multipart upload that is still open'));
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
