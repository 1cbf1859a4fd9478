import { expect, test } from 'vitest';
import { sniffType } from '../../src/api/bee/content-sniffing.ts';
import { hex, seededBytes } from '../support/data.js';
import { run } from '../support/tools.js';

const BEGINNINGS = [
  ...[
    ' \n<!doctype html>',
    '<HTML ',
    '<h1>',
    '<h2>',
    '<a\n',
    '<!-- x',
    '<br/>',
    '\t<?xml ',
    '<?XML ',
    '{"a":1}',
  ],
  ...['%PDF-1', '%!PS-Adobe-', '\xfe\xff\0a', '\xff\xfea\0', '\xef\xbb\xbf\0', 'a\x1bb\x0bc', 'é\x7f'],
  ...['\0\0\x01\0', '\0\0\x02\0', 'BM', 'GIF87a', 'GIF89a', '\x89PNG\r\n\x1a\n', '\xff\xd8\xff'],
  ...['RIFF\0\0\0\0WEBPVP', 'RIFF\0\0\0\0AVI ', 'RIFF\0\0\0\0WAVE', 'FORM\0\0\0\0AIFF', 'ID3', 'OggS\0'],
  ...['MThd\0\0\0\x06', '\x1a\x45\xdf\xa3', '\0\0\0\x14ftypisom\0\0\0\0mp41', '\0\0\0\x10ftypisommp41'],
  ...[`${'\x01'.repeat(34)}LP`, '\0\x01\0\0', 'OTTO', 'ttcf', 'wOFF', 'wOF2', '\x1f\x8b\x08', 'PK\x03\x04'],
  ...['Rar!\x1a\x07\0', 'Rar!\x1a\x07\x01\0', '\0asm'],
].map((text) => Buffer.from(text, 'latin1'));

test('content gets the type that Go gives it, whole, cut short and with more after it', async () => {
  const samples = BEGINNINGS.flatMap((start, seed) => [
    ...Array.from({ length: start.length + 1 }, (_, length) => start.subarray(0, length)),
    Buffer.concat([start, seededBytes(600, seed)]),
    Buffer.concat([start, Buffer.alloc(512, 'a'), Buffer.of(0)]),
  ]);
  const types = (await run('go', ['run', 'test/interop/sniff.go', ...samples.map(hex)])).split('\n');
  expect(samples.map((sample) => [hex(sample), sniffType(sample)])).toEqual(
    samples.map((sample, index) => [hex(sample), types[index]]),
  );
});
