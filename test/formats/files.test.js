import { MerkleTree } from '@ethersphere/bee-js';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { collect } from '../../src/base/collections.ts';
import { loadHasher } from '../../src/formats/swarm/hasher.ts';
import { openFile } from '../../src/formats/swarm/joiner.ts';
import { LeafPool } from '../../src/formats/swarm/leaves.ts';
import { countChunks, splitFile } from '../../src/formats/swarm/splitter.ts';
import { hex, reasonOf, seededBytes } from '../support/data.js';

const hasher = await loadHasher();

function* cut(bytes, pieceLength) {
  for (let start = 0; start < bytes.length; start += pieceLength)
    yield bytes.subarray(start, start + pieceLength);
}

async function split(source, window = 2048) {
  const windows = await collect(splitFile(source, hasher, () => window));
  return { windows, chunks: windows.flatMap(({ chunks }) => chunks), ...windows.at(-1).root };
}

function fetcherOf(chunks) {
  const byAddress = new Map(chunks.map((chunk) => [hex(chunk.address), chunk]));
  const fetch = async (addresses) => {
    fetch.count += addresses.length;
    return addresses.map((address) => byAddress.get(hex(address)));
  };
  return Object.assign(fetch, { count: 0 });
}

const read = async (file, start, end) => Buffer.concat(await collect(file.read(start, end)));

/** Sizes around the edges of leaves and of the first two levels. */
const size = fc
  .tuple(fc.constantFrom(0, 1, 2, 127, 128, 129, 130, 256, 257), fc.constantFrom(-1, 0, 1, 2000))
  .map(([leaves, extra]) => Math.max(0, leaves * 4096 + extra));

test("a file's reference is the one that bee-js computes, however its bytes arrive", async () => {
  const property = fc.asyncProperty(
    size,
    fc.integer({ min: 100, max: 70_000 }),
    fc.integer({ min: 1, max: 300 }),
    async (length, piece, window) => {
      const bytes = seededBytes(length, piece);
      const { reference, size, chunks, windows } = await split(cut(bytes, piece), window);
      expect(hex(reference)).toBe(hex((await MerkleTree.root(bytes)).hash()));
      expect([size, chunks.length]).toEqual([length, countChunks(length)]);
      expect(Math.max(...windows.map((each) => each.chunks.length))).toBeLessThanOrEqual(window + 8);
    },
  );
  await fc.assert(property, { numRuns: 12 });
});

test('with a pool, the same chunks lie in blocks that are used again once given back', async () => {
  const property = fc.asyncProperty(
    size,
    fc.integer({ min: 100, max: 70_000 }),
    fc.integer({ min: 1, max: 100 }),
    fc.boolean(),
    async (length, piece, window, readAhead) => {
      const [bytes, pool] = [seededBytes(length, piece), new LeafPool()];
      const [chunks, seen] = [[], new Set()];
      for await (const made of splitFile(cut(bytes, piece), hasher, () => window, { pool, readAhead })) {
        chunks.push(...made.chunks.map(({ address, payload }) => hex(address) + hex(payload)));
        for (const block of made.blocks ?? []) seen.add(block);
        pool.giveBack(made.blocks ?? []);
      }
      const plain = await split([bytes], window);
      expect(chunks).toEqual(plain.chunks.map(({ address, payload }) => hex(address) + hex(payload)));
      expect(seen.size).toBeLessThanOrEqual(readAhead ? 4 : 2);
      if (length >= (window + 1) * 4096) expect(seen.size).toBeGreaterThan(0);
    },
  );
  await fc.assert(property, { numRuns: 20 });
});

test('any range of a split file reads back', async () => {
  const property = fc.asyncProperty(size, fc.nat(), fc.nat(), async (length, one, other) => {
    const bytes = seededBytes(length, one);
    const { reference, chunks } = await split([bytes]);
    const file = await openFile(reference, fetcherOf(chunks));
    const [start, end] = [one % (length + 1), other % (length + 1)].sort((a, b) => a - b);
    expect((await read(file)).equals(bytes)).toBe(true);
    expect((await read(file, start, end)).equals(bytes.subarray(start, end))).toBe(true);
  });
  await fc.assert(property, { numRuns: 40 });
});

test('a range fetches only the chunks on its way', async () => {
  const { reference, chunks } = await split([seededBytes(400 * 4096, 1)]);
  const fetch = fetcherOf(chunks);
  await read(await openFile(reference, fetch), 200 * 4096 + 5, 200 * 4096 + 9);
  expect(fetch.count).toBe(3);
});

test('a file is whole although a chunk was first stored without its trailing zeros', async () => {
  const bytes = Buffer.concat([Buffer.from('start'), Buffer.alloc(5000)]);
  const { reference, chunks } = await split([bytes]);
  const trimmed = chunks.map((chunk) => ({
    ...chunk,
    payload: chunk.payload.subarray(0, chunk.payload.findLastIndex(Boolean) + 1),
  }));
  expect(await read(await openFile(reference, fetcherOf(trimmed)))).toEqual(bytes);
});

test('a tree with false spans is refused', async () => {
  const [leaf] = await hasher.hash([{ span: 10n, payload: Buffer.alloc(10, 1) }]);
  const roots = await hasher.hash([
    { span: 8192n, payload: Buffer.concat([leaf.address, leaf.address]) },
    { span: 2n ** 50n, payload: Buffer.concat([leaf.address, leaf.address]) },
    { span: 2n ** 63n, payload: leaf.address },
    { span: 3n, payload: Buffer.from('more than three') },
  ]);
  for (const root of roots) {
    expect(await reasonOf(openFile(root.address, fetcherOf([leaf, root])).then(read))).toBe('invalid_file');
  }
});
