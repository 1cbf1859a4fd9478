import {
  appendFileSync,
  cpSync,
  readdirSync,
  readFileSync,
  statSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { Spill } from '../../src/audit/spill.ts';
import { Freezer } from '../../src/storage/archive/freezer.ts';
import { dice, hex, mutations, reasonOf, seededBytes } from '../support/data.js';

const OPTIONS = { segmentBytes: 300 };
const itemsOf = (count, from = 0) =>
  Array.from({ length: count }, (_, number) => seededBytes(100, from + number));

async function contentOf(freezer, table) {
  const items = [];
  for (let next = freezer.tail(table); next < freezer.head(table); next = freezer.tail(table) + items.length)
    items.push(...(await freezer.read(table, next, 1000)));
  return items;
}

async function filled(count = 10) {
  const freezer = await Freezer.open(scratchFolder(), OPTIONS);
  await freezer.modify((append) => append('a', 0, itemsOf(count)));
  await freezer.sync();
  return freezer;
}

test('a range is bounded by count and bytes, but has at least one item', async () => {
  const freezer = await filled();
  expect([
    await freezer.read('a', 1, 5),
    await freezer.read('a', 1, 5, 399),
    await freezer.read('a', 8, 5, 1),
  ]).toEqual([itemsOf(5, 1), itemsOf(3, 1), itemsOf(1, 8)]);
  expect(await reasonOf(freezer.read('a', 10, 1))).toBe('not_found');
});

test('appends, failures, truncations, migrations, replacements and crashes agree with a plain model', async () => {
  const step = fc.tuple(
    fc.constantFrom(
      'append',
      'append',
      'fail',
      'sync',
      'crash',
      'head',
      'tail',
      'migrate',
      'replace',
      'replace',
    ),
    fc.nat(12),
  );
  await fc.assert(
    fc.asyncProperty(fc.array(step, { minLength: 5, maxLength: 20 }), async (steps) => {
      let freezer = await Freezer.open(scratchFolder(), OPTIONS);
      let model = { a: { tail: 0, items: [] }, b: { tail: 0, items: [] } };
      let synced = model;
      const add = async (append, items) => {
        for (const name of ['a', 'b']) await append(name, model[name].tail + model[name].items.length, items);
      };
      for (const [number, [action, count]] of steps.entries()) {
        const { tail, items } = model.a;
        const fresh = Array.from({ length: count }, (_, index) =>
          seededBytes((index * 67) % 400, `${number} ${index}`),
        );
        const change = (a) => {
          model = synced = { ...model, a };
        };
        if (action === 'append') {
          await freezer.modify((append) => add(append, fresh));
          model = {
            a: { tail, items: [...items, ...fresh] },
            b: { tail: 0, items: [...model.b.items, ...fresh] },
          };
        } else if (action === 'fail') {
          await expect(
            freezer.modify((append) => add(append, fresh).then(() => append('a', 1000, fresh))),
          ).rejects.toThrow('The next item');
        } else if (action === 'crash') {
          freezer = await Freezer.open(freezer.directory, OPTIONS);
          model = synced;
        } else if (action === 'sync' || count === 0 || count > items.length) {
          await freezer.sync();
          synced = model;
        } else if (action === 'head') {
          await freezer.truncateHead('a', tail + items.length - count);
          change({ tail, items: items.slice(0, -count) });
        } else if (action === 'tail') {
          await freezer.truncateTail('a', tail + count);
          change({ tail: tail + count, items: items.slice(count) });
        } else if (action === 'replace') {
          const first = (number * 5) % (items.length - count + 1);
          await freezer.replace('a', new Map(fresh.map((item, index) => [tail + first + index, item])));
          change({ tail, items: items.toSpliced(first, count, ...fresh) });
        } else {
          await freezer.migrate('a', (item, index) => Buffer.concat([item, Buffer.of(index)]));
          change({ tail, items: items.map((item, index) => Buffer.concat([item, Buffer.of(tail + index)])) });
        }
        for (const name of ['a', 'b'])
          expect({ tail: freezer.tail(name), items: await contentOf(freezer, name) }).toEqual(model[name]);
        expect(freezer.repairs).toEqual([]);
      }
    }),
    { numRuns: 25 },
  );
});

test('an item that replaces an empty one in the same place is kept', async () => {
  const freezer = await filled(2);
  for (const item of [Buffer.alloc(0), Buffer.from('kept')]) await freezer.replace('a', new Map([[0, item]]));
  expect(await freezer.read('a', 0, 1)).toEqual([Buffer.from('kept')]);
});

test('a truncated tail gives its segments back, and a failed migration changes nothing', async () => {
  const freezer = await filled();
  await freezer.truncateTail('a', 7);
  await expect(
    freezer.migrate('a', (item, number) => (number < 9 ? item : Promise.reject(new Error('no')))),
  ).rejects.toThrow('no');
  expect(readdirSync(freezer.directory).filter((file) => file.startsWith('a.0'))).toEqual([
    'a.0.2.data',
    'a.0.3.data',
    'a.0.index',
  ]);
  expect(await contentOf(await Freezer.open(freezer.directory, OPTIONS), 'a')).toEqual(itemsOf(3, 7));
});

test('a torn end is cut off on opening, and reported', async () => {
  const { directory } = await filled(9);
  appendFileSync(join(directory, 'a.0.index'), 'half a record');
  truncateSync(join(directory, 'a.0.2.data'), 150);
  const freezer = await Freezer.open(directory, OPTIONS);
  expect([freezer.repairs, statSync(join(directory, 'a.0.2.data')).size]).toEqual([
    [expect.stringContaining('from 7 on')],
    100,
  ]);
  await freezer.modify((append) => append('a', 7, itemsOf(3, 7)));
  expect(await contentOf(freezer, 'a')).toEqual(itemsOf(10));
});

test('no damage to any file gives wrong items', async () => {
  const { directory } = await filled();
  const copy = scratchFolder();
  for (const file of readdirSync(directory)) {
    for (const mutated of mutations(readFileSync(join(directory, file)), 25, file)) {
      cpSync(directory, copy, { recursive: true });
      writeFileSync(join(copy, file), mutated);
      const outcome = await Freezer.open(copy, { readOnly: true })
        .then((freezer) => contentOf(freezer, 'a'))
        .catch((error) => error);
      if (Array.isArray(outcome)) expect(outcome).toEqual(itemsOf(10));
      else
        expect(outcome).toMatchObject({
          reason: 'archive_damaged',
          message: expect.stringMatching(/Item \d of table a|heads\.json/),
        });
    }
  }
});

test('spilled records come back whole and together, also from a part that has to be split', async () => {
  const spill = new Spill(join(scratchFolder(), 'spill'), 1000);
  const random = dice('spill');
  const counts = new Map();
  for (let count = 0; count < 12_000; count++) {
    const key = Buffer.of(random.of([7, 7, 7, 7, 9]), random.below(40));
    spill.add(Buffer.concat([key], 1000));
    counts.set(hex(key), (counts.get(hex(key)) ?? 0) + 1);
  }
  const found = new Map();
  for await (const group of spill.groups()) {
    const here = new Map();
    for (let offset = 0; offset < group.length; offset += 1000)
      here.set(
        group.toString('hex', offset, offset + 2),
        (here.get(group.toString('hex', offset, offset + 2)) ?? 0) + 1,
      );
    for (const [key, count] of here) found.set(key, count);
    expect(group.length).toBeLessThanOrEqual(8 * 2 ** 20);
  }
  expect(found).toEqual(counts);
});
