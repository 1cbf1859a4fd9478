import { afterEach, expect, test, vi } from 'vitest';
import { LifecycleSweeps } from '../../dist/actors/issuer/vaults/lifecycle.js';
import { ObjectUpload } from '../../dist/actors/publisher/object-upload.js';
import { LocalChunks } from '../../dist/cluster/local-chunks.js';
import { UnsettledAppend } from '../../dist/log/append.js';
import { Replayer } from '../../dist/log/replayer.js';
import { ChunkIndexes } from '../../dist/projections/localstore/chunk-indexes.js';
import { MessagesDraft } from '../../dist/projections/messages/messages-draft.js';
import { BucketCounts } from '../../dist/projections/stamps/batch-slots.js';
import { ContentRows } from '../../dist/projections/vaults/content-rows.js';
import { MultipartRows } from '../../dist/projections/vaults/multipart-rows.js';
import { VaultShard } from '../../dist/projections/vaults/vault-shard.js';
import { VaultsDraft } from '../../dist/projections/vaults/vaults-draft.js';
import { Stream } from './devices.js';
import { Member } from './member.js';
import { simulate, simulateMany } from './simulate.js';

afterEach(() => {
  vi.restoreAllMocks();
  delete UnsettledAppend[Symbol.hasInstance];
});

/** Some 30 runs use vaults, which is too few to count on these. */
const RARE = ['bypassed retention', 'ended retention'];

test('120 runs meet every fault and every kind of change, and break no invariant', async () => {
  const totals = Object.entries(await simulateMany(120, 0)).filter(([name]) => !RARE.includes(name));
  expect([totals.length, totals.filter(([, count]) => count < 10)]).toEqual([42, []]);
});

test.each([7, 9])('seed %i always gives the same run', async (seed) => {
  expect(await simulate(seed)).toEqual(await simulate(seed));
});

const replace = ({ prototype }, method, make) => {
  const real = prototype[method];
  vi.spyOn(prototype, method).mockImplementation(function (...args) {
    return make(this, (...given) => real.apply(this, given), ...args);
  });
};

/** The invariant that breaks, the fault, and for one that is rare or needs vaults the first of the 200 seeds that finds it. */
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
    23,
  ],
  'a chain that forgets where it stands': [
    'A message is accepted once',
    () =>
      replace(MessagesDraft, 'loadChain', async (_, load, ...args) =>
        Object.assign(await load(...args), { head: null }),
      ),
  ],
  'a version that does not wait for its chunks': [
    'No name without bytes',
    () =>
      replace(ObjectUpload, 'replicate', (_, replicate, ...args) => void replicate(...args).catch(() => {})),
    17,
  ],
  'shared content that goes with the first of its versions': [
    'No name without bytes',
    () =>
      replace(ContentRows, 'put', (_, put, uploadId, content) =>
        put(uploadId, { ...content, versions: Math.max(0, Math.min(1, content.versions)) }),
      ),
    5,
  ],
  'releases that no member hears of': [
    'No bytes held by nothing',
    () => replace(VaultShard, 'releases', async () => []),
    5,
  ],
  'orphaned uploads that nobody abandons': [
    'No bytes held by nothing',
    () => replace(VaultShard, 'openUploadIds', () => []),
    1,
  ],
  'idle multipart uploads that nobody aborts': [
    'No bytes held by nothing',
    () => replace(LifecycleSweeps, 'abortUploads', async () => {}),
    1,
  ],
  'parts that stay held after their upload has ended': [
    /No bytes held by nothing|counters equal their rows/,
    () =>
      replace(MultipartRows, 'parts', async (_, parts, multipart) => (await parts(multipart)).slice(0, 1)),
    1,
  ],
  'a removal that overlooks a legal hold': [
    'No locked version is freed',
    () =>
      replace(VaultsDraft, 'requireUnlocked', (_, check, vault, version, terms) =>
        check(vault, { ...version, legalHold: false }, terms),
      ),
    9,
  ],
  'a jump of the clock that ends a compliance retention': [
    'No locked version is freed',
    () => replace(VaultsDraft, 'lockTime', async (_, lockTime) => ({ ...(await lockTime()), jumps: [] })),
    13,
  ],
  'a quota that each upload has to itself': [
    'A quota is never exceeded',
    () => replace(ContentRows, 'usedBy', async () => 0),
    1,
  ],
  'an erasure that leaves the free slots as they are': [
    'An erasure leaves no bytes',
    () => replace(LocalChunks, 'wipe', async () => {}),
    97,
  ],
};

test.each(Object.keys(PLANTED))('it finds %s', async (name) => {
  const [invariant, plant, firstSeed = 0] = PLANTED[name];
  plant();
  await expect(simulateMany(200, firstSeed)).rejects.toThrow(invariant);
});
