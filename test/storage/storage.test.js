import { spawnSync } from 'node:child_process';
import { rmSync, statfsSync, statSync, truncateSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { onCleanup, scratchFolder } from '../../harness/cleanup.js';
import { collect } from '../../src/base/collections.ts';
import { discard } from '../../src/base/native/discard.ts';
import { CachedWrites } from '../../src/storage/cached-writes.ts';
import { RocksStore } from '../../src/storage/rocks-store.ts';
import { PAGE_BYTES, SlotMap, setTaken } from '../../src/storage/slot-map.ts';
import { SlotStore } from '../../src/storage/slot-store.ts';
import { diskUse, hex, reasonOf, seededBytes, unhex } from '../support/data.js';

describe('the key-value store', () => {
  async function openStore() {
    const store = await RocksStore.open(scratchFolder());
    onCleanup(() => store.close());
    return store;
  }
  const keyOf = (minLength) =>
    fc
      .array(fc.constantFrom('00', '01', 'fe', 'ff'), { minLength, maxLength: 3 })
      .map((bytes) => bytes.join(''));

  test('behaves like a sorted map', async () => {
    const store = await openStore();
    const model = new Map();
    const change = fc.tuple(keyOf(1), fc.option(fc.constantFrom('', 'aa', 'bbcc')));
    const property = fc.asyncProperty(
      fc.array(change),
      keyOf(0),
      keyOf(0),
      fc.nat(12),
      fc.boolean(),
      async (changes, prefix, start, limit, reverse) => {
        await store.write(
          changes.map(([key, value]) => ({ key: unhex(key), value: value === null ? null : unhex(value) })),
        );
        for (const [key, value] of changes) value === null ? model.delete(key) : model.set(key, value);

        const expected = [...model]
          .filter(([key]) => key.startsWith(prefix) && key >= prefix + start)
          .sort(([one], [other]) => (one < other ? -1 : 1));
        const rows = await collect(
          store.scan({ prefix: unhex(prefix), start: unhex(start), limit, reverse }),
        );
        expect(rows.map(({ key, value }) => [hex(key), hex(value)])).toEqual(
          (reverse ? expected.reverse() : expected).slice(0, limit),
        );
        for (const [key] of changes) {
          expect([await store.has(unhex(key)), (await store.get(unhex(key)))?.toString('hex')]).toEqual([
            model.has(key),
            model.get(key),
          ]);
        }
      },
    );
    await fc.assert(property, { numRuns: 200 });
  });

  test('finds every row while it learns its keys and afterwards, and then looks up few that are absent', async () => {
    const folder = scratchFolder();
    const keysOf = (name) => Array.from({ length: 3072 }, (_, index) => seededBytes(33, `${name} ${index}`));
    const [earlier, meanwhile, absent] = ['earlier', 'meanwhile', 'absent'].map(keysOf);
    const put = (store, keys) => store.write(keys.map((key) => ({ key, value: key })));
    const first = await RocksStore.open(folder);
    await put(first, earlier);
    await first.close();

    const store = await RocksStore.open(folder);
    onCleanup(() => store.close());
    expect(store.isFiltered).toBe(false);
    const [early] = await Promise.all([store.getMany(earlier), put(store, meanwhile)]);
    expect(early.map(hex)).toEqual(earlier.map(hex));
    await expect.poll(() => store.isFiltered).toBe(true);
    const stored = [...earlier, ...meanwhile];
    expect((await store.getMany(stored)).map(hex)).toEqual(stored.map(hex));
    const { gets } = await store.statistics();
    expect(await store.getMany(absent)).toEqual(absent.map(() => null));
    expect((await store.statistics()).gets - gets).toBeLessThan(10);
  });

  test('finishes learning its keys under writes that outrun it', async () => {
    const folder = scratchFolder();
    let written = 0;
    const writeNext = (store) =>
      store.write(
        Array.from({ length: 2048 }, () => Buffer.from(String(written++).padStart(9, '0'))).map((key) => ({
          key,
          value: key,
        })),
      );
    const first = await RocksStore.open(folder);
    await writeNext(first);
    await first.close();

    const store = await RocksStore.open(folder);
    onCleanup(() => store.close());
    while (!store.isFiltered && written < 4_000_000) await writeNext(store);
    expect(store.isFiltered).toBe(true);
  });

  test('a snapshot does not see later writes', async () => {
    const store = await openStore();
    await store.write([{ key: unhex('01'), value: unhex('aa') }]);
    const snapshot = store.snapshot();
    await store.write([
      { key: unhex('01'), value: null },
      { key: unhex('02'), value: unhex('bb') },
    ]);
    expect(await collect(snapshot.scan({ prefix: unhex('') }))).toEqual([
      { key: unhex('01'), value: unhex('aa') },
    ]);
    expect(await snapshot.getMany([unhex('01'), unhex('02')])).toEqual([unhex('aa'), null]);
    await snapshot.close();
  });

  test('compaction returns the space of deleted rows, and statistics show it', async () => {
    const store = await openStore();
    // Until then a snapshot may hold on to the rows.
    await expect.poll(() => store.isFiltered).toBe(true);
    const keys = Array.from({ length: 2000 }, (_, index) =>
      Buffer.concat([unhex('07'), seededBytes(8, index)]),
    );
    await store.write(keys.map((key) => ({ key, value: seededBytes(500, hex(key)) })));
    await store.compact();
    const full = await store.statistics();
    expect(full).toMatchObject({ puts: 2000, batches: 1, keys: 2000, bytesWritten: 2000 * 509 });
    expect(full.diskBytes).toBeGreaterThan(1_000_000);
    await store.write(keys.map((key) => ({ key, value: null })));
    await store.compact(unhex('07'));
    expect((await store.statistics()).diskBytes).toBeLessThan(10_000);
  });
});

test('the slot map never gives a slot twice, and reuses freed ones before it grows', async () => {
  const step = fc.record({ take: fc.nat(6000), freeEvery: fc.integer({ min: 1, max: 9 }) });
  const property = fc.asyncProperty(fc.array(step, { maxLength: 6 }), async (steps) => {
    const map = await SlotMap.load([], () => {});
    let taken = [];
    let peak = 0;
    for (const { take, freeEvery } of steps) {
      taken = taken.concat(map.take(take));
      peak = Math.max(peak, taken.length);
      expect(new Set(taken).size).toBe(taken.length);
      expect(taken.every((slot) => slot < Math.ceil(peak / 4096) * 4096)).toBe(true);
      map.free(taken.filter((_, index) => index % freeEvery === 0));
      taken = taken.filter((_, index) => index % freeEvery !== 0);
    }
  });
  await fc.assert(property, { numRuns: 40 });
});

describe('the slot store', () => {
  const payloads = Array.from({ length: 100 }, (_, index) => seededBytes(index % 2 ? 4096 : index, index));
  const padded = (payload) => Buffer.concat([payload], 4096);

  async function openSlots(folder, recordedSlots = [], freeDiskBytesMin = 0) {
    const bits = Buffer.alloc(PAGE_BYTES);
    for (const slot of recordedSlots) setTaken(bits, slot, true);
    const store = await SlotStore.open(folder, [{ page: 0, bits }], { freeDiskBytesMin, reclaim: true });
    onCleanup(() => store.close());
    return store;
  }

  test('reads back what it was given, in any order', async () => {
    const store = await openSlots(scratchFolder());
    const slots = await store.put(payloads);
    expect(
      Buffer.concat(await store.read(slots.toReversed())).equals(
        Buffer.concat(payloads.map(padded).reverse()),
      ),
    ).toBe(true);
  });

  test('reads scattered slots, and zeros past the end', async () => {
    const store = await openSlots(scratchFolder());
    await store.put(payloads);
    const property = fc.asyncProperty(
      fc.array(fc.nat(120), { maxLength: 40 }),
      fc.boolean(),
      async (picked, inOrder) => {
        const slots = inOrder ? picked.toSorted((one, other) => one - other) : picked;
        const expected = slots.map((slot) => padded(payloads[slot] ?? Buffer.alloc(1)));
        expect(Buffer.concat(await store.read(slots)).equals(Buffer.concat(expected))).toBe(true);
      },
    );
    await fc.assert(property);
  });

  test('gives back at the next start what was written and never recorded', async () => {
    const folder = scratchFolder();
    await (await openSlots(folder)).put(payloads);
    const store = await openSlots(folder, [1, 61]);
    expect(statSync(join(folder, '000000.slots')).size).toBe(62 * 4096);
    expect(diskUse(folder)).toBeLessThanOrEqual(4 * 4096);
    expect(await store.put(payloads.slice(0, 2))).toEqual([0, 2]);
    expect(await store.read([1, 61])).toEqual([payloads[1], payloads[61]]);
  });

  test('keeps the last of the disk free', async () => {
    const store = await openSlots(scratchFolder(), [], 2 ** 52);
    expect(await reasonOf(store.put(payloads))).toBe('storage_full');
  });

  test.each([
    ['deleted', (path) => rmSync(path)],
    ['cut short', (path) => truncateSync(path, 4096)],
  ])('notices a file that is %s, and remembers it until it is assessed', async (_, damage) => {
    const folder = scratchFolder();
    const store = await openSlots(folder);
    await store.put(payloads);
    expect(await store.hasLoss()).toBe(false);
    damage(join(folder, '000000.slots'));
    expect(await store.hasLoss()).toBe(true);
    const reopened = await openSlots(folder);
    expect(await reopened.hasLoss()).toBe(true);
    await reopened.lossAssessed();
    expect(await reopened.hasLoss()).toBe(false);
  });

  test('acknowledges no write into a deleted file', async () => {
    const folder = scratchFolder();
    const store = await openSlots(folder);
    await store.put(payloads);
    rmSync(join(folder, '000000.slots'));
    expect(await reasonOf(store.put(payloads))).toBe('unavailable');
  });
});

test('discarding frees a large buffer, and leaves the pool that small ones share', () => {
  const [large, small, neighbour] = [Buffer.alloc(100_000), Buffer.from('small'), Buffer.from('neighbour')];
  discard(large.subarray(10, 20));
  discard(small);
  expect([large.length, String(small), String(neighbour)]).toEqual([0, 'small', 'neighbour']);
});

const TMPFS = 0x01021994;
// fincore is part of util-linux. A scratch folder in memory has no disk to fall back on.
const canSeeCache = !spawnSync('fincore', ['--version']).error && statfsSync(tmpdir()).type !== TMPFS;

test.runIf(canSeeCache)('older bulk writes leave the page cache, and read back from disk', async () => {
  const path = join(scratchFolder(), 'file');
  const handle = await open(path, 'w+');
  onCleanup(() => handle.close());
  const cachedBytes = () =>
    Number(spawnSync('fincore', ['--bytes', '--noheadings', '-o', 'RES', path]).stdout);
  const [short, bulk] = [seededBytes(8192, 1), seededBytes(2 ** 20, 2)];
  const writes = new CachedWrites(2 * bulk.length);
  for (const [index, bytes] of [short, bulk, bulk, bulk, bulk, bulk].entries()) {
    const offset = index * bulk.length;
    await handle.write(bytes, 0, bytes.length, offset);
    await handle.datasync();
    writes.add({ handle, offset, length: bytes.length });
  }
  // The system may drop more by itself.
  expect(cachedBytes()).toBeLessThanOrEqual(short.length + 2 * bulk.length);
  expect((await handle.readFile()).subarray(bulk.length, 2 * bulk.length).equals(bulk)).toBe(true);
});
