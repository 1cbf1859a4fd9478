import { beforeAll, describe, expect, test } from 'vitest';
import { codeOf } from '../../../support/s3.js';
import { newBucket, outcome, s3 } from './shared-node.js';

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
