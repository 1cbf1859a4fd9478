import { execFileSync } from 'node:child_process';
import { linkSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import fc from 'fast-check';
import { beforeAll, expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { saveCollection } from '../../src/api/bee/collections/collection.ts';
import { readMultipart } from '../../src/api/bee/collections/multipart-reader.ts';
import { readTar } from '../../src/api/bee/collections/tar-reader.ts';
import { collect } from '../../src/base/collections.ts';
import { attempt, Refusal } from '../../src/base/refusal.ts';
import { encryptChunk, portableCipher } from '../../src/formats/swarm/encryption.ts';
import { openFile } from '../../src/formats/swarm/joiner.ts';
import { addressesUnder, ManifestReader, nodesFrom } from '../../src/formats/swarm/manifest.ts';
import { parseNode, serializeNode } from '../../src/formats/swarm/mantaray.ts';
import { ChunkMap } from '../support/chunk-map.js';
import { digestOf, hex, mutations, reasonOf, seededBytes, unhex } from '../support/data.js';

let chunks;
beforeAll(async () => {
  chunks = await ChunkMap.create();
});

const stored = async (items, options) =>
  chunks.keep(
    saveCollection(items, (source) => chunks.split(source, options), {
      encrypt: false,
      faithful: false,
      ...options,
    }),
  );
async function filesOf(reference) {
  const entries = await collect(new ManifestReader(reference, nodesFrom(chunks.fetch)).entries());
  return Object.fromEntries(
    await Promise.all(entries.map(async (entry) => [entry.path, String(await chunks.read(entry.reference))])),
  );
}

test("both ciphers give Bee's known answer", () => {
  // From Bee's encryption tests: 4,096 zeros under this key. The answer stands here as its SHA-256.
  const key = unhex('8abf1502f557f15026716030fb6384792583daf39608a3cd02ff2f47e9bc6e49');
  const portable = Buffer.alloc(4096);
  portableCipher(key, 0, Buffer.alloc(4096), portable);
  const { payload } = encryptChunk({ span: 4096n, payload: Buffer.alloc(4096) }, key);
  expect([hex(payload).slice(0, 32), digestOf(payload), portable]).toEqual([
    '352187af3a843decc63ceca6cb01ea39',
    '480637adabfabbf76f6339bbc375fa11e4ed546132ec361a0ad678716ec8fddb',
    payload,
  ]);
});

test.each([0, 1, 4096, 4097, 64 * 4096, 64 * 4096 + 1, 65 * 4096 + 9])(
  'an encrypted file of %i bytes comes back, whole and in part',
  async (size) => {
    const content = seededBytes(size, size);
    const file = await openFile(await chunks.keep(chunks.split([content], { encrypt: true })), chunks.fetch);
    expect([
      Buffer.concat(await collect(file.read())).equals(content),
      Buffer.concat(await collect(file.read(size >> 1, size))).equals(content.subarray(size >> 1)),
    ]).toEqual([true, true]);
  },
);

test('any set of paths is found again, and no other path', async () => {
  const step = fc.string({
    unit: fc.constantFrom('a', 'b', 'é', '<', 'x'.repeat(17)),
    minLength: 1,
    maxLength: 4,
  });
  const path = fc.array(step, { minLength: 1, maxLength: 3 }).map((steps) => steps.join('/'));
  await fc.assert(
    fc.asyncProperty(
      fc.array(path, { minLength: 1, maxLength: 12 }),
      path,
      fc.boolean(),
      async (paths, other, encrypt) => {
        const storing = stored(
          paths.map((each) => ({ kind: 'file', path: each, content: [Buffer.from(each)] })),
          { encrypt },
        );
        if (paths.some((file) => paths.some((each) => each.startsWith(`${file}/`))))
          return expect(storing)
            .rejects.toThrow('is both a file and a folder')
            .then(() => {});
        const reference = await storing;
        expect(await filesOf(reference)).toEqual(Object.fromEntries(paths.map((each) => [each, each])));
        expect((await new ManifestReader(reference, nodesFrom(chunks.fetch)).lookup(other)) !== null).toBe(
          paths.includes(other),
        );
      },
    ),
    { numRuns: 40 },
  );
});

function tarOf(format) {
  const folder = scratchFolder();
  const files = {
    'a b.txt': 'spaced',
    'grüße/蜂.txt': 'bee',
    empty: '',
    [`${'d'.repeat(70)}/${'n'.repeat(49)}`]: 'long',
    ...(format === 'ustar' ? {} : { ['w'.repeat(120)]: 'wide' }),
  };
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, path)), { recursive: true });
    writeFileSync(join(folder, path), text);
  }
  symlinkSync('/etc/passwd', join(folder, 'link'));
  linkSync(join(folder, 'a b.txt'), join(folder, 'twin'));
  return {
    tar: execFileSync('tar', ['-c', `--format=${format}`, '-C', folder, '.']),
    files: { ...files, twin: 'spaced' },
  };
}

async function* piecesOf(bytes) {
  for (let offset = 0; offset < bytes.length; offset += 700) yield bytes.subarray(offset, offset + 700);
}

test.each(['gnu', 'pax', 'ustar'])(
  'a %s archive uploads, and a damaged one is refused or still read',
  async (format) => {
    const { tar, files } = tarOf(format);
    expect(await filesOf(await stored(readTar(piecesOf(tar))))).toEqual(files);
    const used = tar.subarray(0, tar.findLastIndex(Boolean) + 1100);
    const outcomes = new Set();
    for (const mutated of mutations(used, 120, format))
      outcomes.add(await reasonOf(stored(readTar(piecesOf(mutated)))));
    expect(outcomes).toEqual(new Set(['accepted', 'invalid_collection']));
    await expect(stored(readTar(piecesOf(tar.subarray(0, 1536))))).rejects.toThrow(
      'the tar ends after 1536 bytes',
    );
  },
);

test('a broken multipart body is refused wherever it breaks', async () => {
  const body = Buffer.from(
    `${['one', '../two'].map((name) => `--b\r\nContent-Disposition: form-data; name="f"; filename="${name}"\r\n\r\n${'x'.repeat(900)}\r\n`).join('')}--b--\r\n`,
  );
  const read = (bytes) => stored(readMultipart(piecesOf(bytes), 'multipart/form-data; boundary=b'));
  await expect(read(body)).rejects.toThrow('leads out of it');
  const sound = Buffer.from(String(body).replace('../', ''));
  expect(Object.keys(await filesOf(await read(sound)))).toEqual(['one', 'two']);
  for (const length of [0, 3, 40, 500, 970, 1500, sound.length - 8])
    expect(await reasonOf(read(sound.subarray(0, length))), `${length}`).toBe('invalid_collection');
  for (const mutated of mutations(sound.subarray(0), 150, 'multipart'))
    expect(['accepted', 'invalid_collection']).toContain(await reasonOf(read(mutated)));
});

test('a mutated manifest node is parsed or refused, and never faults', async () => {
  const reference = await stored(['a', 'b/c', 'd'].map((path) => ({ kind: 'file', path, content: [] })));
  const outcomes = [...mutations(await chunks.read(reference), 500, 'node')].map((bytes) =>
    attempt(() => parseNode(bytes, reference)),
  );
  expect(
    new Set(outcomes.map((outcome) => (outcome instanceof Refusal ? outcome.reason : 'parsed'))),
  ).toEqual(new Set(['parsed', 'invalid_manifest']));
});

test('manifests and trees that name one child many times are refused, or walked once', async () => {
  const tower = async (height, width, prefixBytes) => {
    let reference = await chunks.keep(
      chunks.split([
        serializeNode({ entry: await chunks.keep(chunks.split([])), forks: [] }, Buffer.alloc(32)),
      ]),
    );
    for (let level = 0; level < height; level++) {
      const forks = Array.from({ length: width }, (_, byte) => ({
        type: 4,
        prefix: Buffer.alloc(prefixBytes, byte),
        reference,
        metadata: null,
      }));
      reference = await chunks.keep(
        chunks.split([serializeNode({ entry: Buffer.alloc(32), forks }, Buffer.alloc(32))]),
      );
    }
    return reference;
  };
  const list = (reference) => collect(new ManifestReader(reference, nodesFrom(chunks.fetch)).entries());
  const wide = await tower(8, 256, 1);
  await expect(list(wide)).rejects.toThrow('lists more than 100000 files');
  await expect(list(await tower(140, 1, 30))).rejects.toThrow('a path is longer than');
  expect((await collect(addressesUnder(wide, chunks.fetch))).flat().length).toBeLessThan(60);

  let address = await chunks.keep(chunks.split([Buffer.alloc(4096)]));
  for (let level = 1n; level <= 4n; level++)
    address = await chunks.add({
      span: 4096n * 128n ** level,
      payload: Buffer.concat(Array(128).fill(address)),
    });
  expect((await collect(addressesUnder(address, chunks.fetch))).flat()).toHaveLength(5);
});
