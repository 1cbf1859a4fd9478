import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { onCleanup, scratchFolder } from '../../harness/cleanup.js';
import { DataFolder } from '../../src/node/data-folder.ts';
import { Freezer } from '../../src/storage/archive/freezer.ts';
import { withSlotFiles } from '../../src/storage/slot-files.ts';
import { SlotStore } from '../../src/storage/slot-store.ts';
import { seededBytes } from '../support/data.js';
import { kindsOf, sweepFaults } from '../support/fault-sweep.js';

const SEGMENTS = { segmentBytes: 300 };
const itemsOf = (from, to) => Array.from({ length: to - from }, (_, index) => seededBytes(100, from + index));
const orRefused = async (error) => (error.name === 'Refusal' ? null : Promise.reject(error));

test('no failure of the slot files loses a chunk that was acknowledged, also to a writer beside it', async () => {
  const failed = await sweepFaults({
    prepare: () => ({ under: scratchFolder(), acknowledged: [] }),
    async work({ under, acknowledged }) {
      const open = () => SlotStore.open(join(under, 'chunks'), [], { freeDiskBytesMin: 0, reclaim: true });
      const store = await open().catch(open);
      for (const round of [0, 1]) {
        const puts = [0, 1, 2].map(async (writer) => {
          const payloads = [0, 1].map((index) => seededBytes(4096, `${round} ${writer} ${index}`));
          const slots = await store.put(payloads).catch(orRefused);
          if (slots) acknowledged.push({ slots, payloads });
        });
        await Promise.all(puts);
      }
      await store.close();
    },
    check: ({ under, acknowledged }, outcome) =>
      withSlotFiles(join(under, 'chunks'), async (files) => {
        expect(outcome).toBeUndefined();
        expect(acknowledged.length).toBeGreaterThanOrEqual(3);
        for (const { slots, payloads } of acknowledged) expect(await files.read(slots)).toEqual(payloads);
      }),
  });
  expect(kindsOf(failed)).toEqual(['folder-sync', 'sync', 'write']);
});

test('no failure of an archive loses an item that it reported as synced', async () => {
  const failed = await sweepFaults({
    prepare: () => ({ under: scratchFolder(), reported: 0 }),
    async work(subject) {
      const freezer = await Freezer.open(join(subject.under, 'archive'), SEGMENTS);
      const fillTo = (end) =>
        freezer.modify((append) => append('a', freezer.head('a'), itemsOf(freezer.head('a'), end)));
      const steps = [
        () => fillTo(4).then(() => freezer.sync()),
        () => fillTo(7).then(() => freezer.truncateHead('a', 6)),
        () => freezer.migrate('a', (item) => item),
        () => fillTo(8).then(() => freezer.sync()),
      ];
      for (const step of steps) {
        // A bare sync after a failed one succeeds, and must not make the lost bytes count.
        await step().catch((error) => orRefused(error).then(() => freezer.sync()));
        subject.reported = Math.max(subject.reported, freezer.syncedHead('a'));
      }
    },
    async check({ under, reported }, outcome) {
      const freezer = await Freezer.open(join(under, 'archive'), SEGMENTS);
      expect([outcome, freezer.repairs]).toEqual([undefined, []]);
      expect(reported).toBeGreaterThanOrEqual(6);
      expect(await freezer.read('a', 0, reported)).toEqual(itemsOf(0, reported));
    },
  });
  expect(kindsOf(failed)).toEqual(['folder-sync', 'rename', 'sync', 'truncate', 'write']);
});

test('a key and an identity that a start has saved outlast a power cut, also at the second try', async () => {
  const identity = { version: 2, cluster: 'main', genesis: Buffer.alloc(32, 1), signer: Buffer.alloc(20, 2) };
  async function start(path) {
    const folder = await DataFolder.lock(path);
    try {
      const { key, save } = await folder.key('node');
      await save();
      if (!(await folder.identity())) await folder.saveIdentity(identity);
      return key.address;
    } finally {
      folder.unlock();
    }
  }
  const failed = await sweepFaults({
    prepare: () => ({ under: scratchFolder() }),
    work: ({ under }) =>
      start(join(under, 'data')).catch((error) => orRefused(error).then(() => start(join(under, 'data')))),
    async check({ under }, address) {
      const folder = await DataFolder.lock(join(under, 'data'));
      onCleanup(() => folder.unlock());
      expect([(await folder.key('node')).key.address, await folder.identity()]).toMatchObject([
        address,
        identity,
      ]);
    },
  });
  expect(kindsOf(failed)).toEqual(['folder-sync', 'rename', 'sync', 'write']);
});

async function syncedArchive() {
  const freezer = await Freezer.open(scratchFolder());
  await freezer.modify((append) => append('a', 0, itemsOf(0, 5)));
  await freezer.sync();
  return freezer.directory;
}

test('an archive that has lost its heads file is recovered from its indexes', async () => {
  const directory = await syncedArchive();
  rmSync(join(directory, 'heads.json'));
  const freezer = await Freezer.open(directory);
  expect([await freezer.read('a', 0, 5), freezer.repairs.length]).toEqual([itemsOf(0, 5), 1]);
});

test('an archive that has lost an index keeps the bytes of its items', async () => {
  const directory = await syncedArchive();
  rmSync(join(directory, 'a.0.index'));
  expect((await Freezer.open(directory)).head('a')).toBe(0);
  const [saved] = readdirSync(join(directory, 'damaged'));
  expect(readFileSync(join(directory, 'damaged', saved, 'a.0.0.data'))).toEqual(Buffer.concat(itemsOf(0, 5)));
});

test('a block that cannot be read costs only its own slot', async () => {
  const directory = scratchFolder();
  const payloads = [0, 1, 2].map((seed) => seededBytes(4096, seed));
  const probe = await open(directory);
  const [handles, { readv }] = [Object.getPrototypeOf(probe), probe];
  await probe.close();
  const spy = vi.spyOn(handles, 'readv').mockImplementation(function (targets, position) {
    const isOverBadBlock = position <= 4096 && position + Buffer.concat(targets).length > 4096;
    const error = Object.assign(new Error('EIO'), { code: 'EIO' });
    return isOverBadBlock ? Promise.reject(error) : readv.call(this, targets, position);
  });
  onCleanup(() => spy.mockRestore());
  await withSlotFiles(directory, async (files) => {
    await files.write([0, 1, 2], payloads);
    expect(await files.read([0, 1, 2])).toEqual([payloads[0], Buffer.alloc(4096), payloads[2]]);
  });
});

test('no failure while items are replaced loses one, or leaves a copy that the index does not name', async () => {
  const fresh = new Map(
    [1, 2, 6].map((number) => [number, seededBytes(40 + 30 * number, `fresh ${number}`)]),
  );
  const failed = await sweepFaults({
    async prepare() {
      const under = scratchFolder();
      const freezer = await Freezer.open(under, SEGMENTS);
      await freezer.modify((append) => append('a', 0, itemsOf(0, 7)));
      await freezer.sync();
      return { under };
    },
    work: async ({ under }) => (await Freezer.open(under, SEGMENTS)).replace('a', fresh),
    async check({ under }, failure) {
      const freezer = await Freezer.open(under, SEGMENTS);
      await freezer.modify((append) => append('a', 7, itemsOf(7, 8)));
      const items = await freezer.read('a', 0, 8);
      const disk = Buffer.concat(readdirSync(under).map((file) => readFileSync(join(under, file))));
      expect([items.length, freezer.repairs]).toEqual([8, []]);
      for (const [number, old] of itemsOf(0, 8).entries()) {
        const copies = [old, fresh.get(number)].filter((item) => item && disk.includes(item.subarray(0, 16)));
        expect(copies).toEqual([items[number]]);
        if (!failure) expect(items[number]).toEqual(fresh.get(number) ?? old);
      }
    },
  });
  expect(kindsOf(failed)).toEqual(['folder-sync', 'rename', 'sync', 'write']);
});
