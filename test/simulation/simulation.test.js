import { afterEach, expect, test, vi } from 'vitest';
import { UnsettledAppend } from '../../dist/log/append.js';
import { Replayer } from '../../dist/log/replayer.js';
import { ChunkIndexes } from '../../dist/projections/localstore/chunk-indexes.js';
import { MessagesDraft } from '../../dist/projections/messages/messages-draft.js';
import { BucketCounts } from '../../dist/projections/stamps/batch-slots.js';
import { Stream } from './devices.js';
import { Member } from './member.js';
import { simulate, simulateMany } from './simulate.js';

afterEach(() => {
  vi.restoreAllMocks();
  delete UnsettledAppend[Symbol.hasInstance];
});

test('200 runs meet every fault, and break no invariant', async () => {
  const totals = await simulateMany(200, 0);
  expect([Object.keys(totals).length, Object.entries(totals).filter(([, count]) => count < 20)]).toEqual([
    13,
    [],
  ]);
});

test('a seed always gives the same run', async () => {
  expect(await simulate(7)).toEqual(await simulate(7));
});

const replace = ({ prototype }, method, make) => {
  const real = prototype[method];
  vi.spyOn(prototype, method).mockImplementation(function (...args) {
    return make(this, (...given) => real.apply(this, given), ...args);
  });
};

/** The invariant that breaks, the fault, and for a rare one the first of the 200 seeds that finds it. */
const PLANTED = {
  'appends that ignore their position': [
    'Every entry replays',
    () =>
      replace(Stream, 'take', (stream, take, append) =>
        take({ ...append, position: stream.messages.length }),
      ),
  ],
  'bucket counts that are not saved': [
    'No slot is issued twice',
    () => replace(BucketCounts, 'save', () => {}),
  ],
  'a gcSize that never falls': [
    'Counters equal their rows',
    () => replace(ChunkIndexes, 'setRow', (_, setRow, ...args) => Math.max(0, setRow(...args))),
  ],
  'a cursor that is written apart from its rows': [
    /Every entry replays|No member halts|indexDigest|is broken|is a fold/,
    () =>
      replace(Replayer, 'write', async (replayer, write, rows, cursor) => {
        await replayer.store.write(rows.changes);
        await write(rows, cursor);
      }),
  ],
  'a start without its fence': [
    /Bytes are durable|A paid chunk stays/,
    () => replace(Member, 'fence', () => {}),
    148,
  ],
  'slots that are freed while their append may still succeed': [
    /Bytes are durable|A paid chunk stays/,
    () =>
      Object.defineProperty(UnsettledAppend, Symbol.hasInstance, { value: () => false, configurable: true }),
    24,
  ],
  'a chain that forgets where it stands': [
    'A message is accepted once',
    () =>
      replace(MessagesDraft, 'loadChain', async (_, load, ...args) =>
        Object.assign(await load(...args), { head: null }),
      ),
  ],
};

test.each(Object.keys(PLANTED))('it finds %s', async (name) => {
  const [invariant, plant, firstSeed = 0] = PLANTED[name];
  plant();
  await expect(simulateMany(200, firstSeed)).rejects.toThrow(invariant);
});
