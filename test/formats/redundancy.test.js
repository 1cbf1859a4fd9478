import { describe, expect, test } from 'vitest';
import { collect } from '../../src/base/collections.ts';
import { loadAddon } from '../../src/base/native/addon.ts';
import { Refusal } from '../../src/base/refusal.ts';
import { parseChunkBody } from '../../src/formats/swarm/chunk.ts';
import { loadHasher, nativeCombine } from '../../src/formats/swarm/hasher.ts';
import { openFile } from '../../src/formats/swarm/joiner.ts';
import { LeafPool } from '../../src/formats/swarm/leaves.ts';
import { addressesUnder, ManifestReader, nodesFrom, rootsUnder } from '../../src/formats/swarm/manifest.ts';
import { ManifestBuilder } from '../../src/formats/swarm/manifest-builder.ts';
import {
  addressOfSealed,
  parseOwnerChunk,
  serializeOwnerChunk,
} from '../../src/formats/swarm/owner-chunk.ts';
import { shapeOf } from '../../src/formats/swarm/redundancy/levels.ts';
import { encodeParities, reconstruct } from '../../src/formats/swarm/redundancy/reed-solomon.ts';
import { repairFile, repairUnder } from '../../src/formats/swarm/redundancy/repair.ts';
import { REPLICA_OWNER, replicaAddresses, replicasOf } from '../../src/formats/swarm/redundancy/replicas.ts';
import { decrypted, levelOfRoot, spanOf } from '../../src/formats/swarm/redundancy/span.ts';
import { countChunks, referenceOf, splitFile } from '../../src/formats/swarm/splitter.ts';
import { verifyingFind } from '../../src/formats/swarm/verified-chunks.ts';
import { chunksForPlaintext, isPlaintextOf } from '../../src/proofs/encrypted-file.ts';
import { contentOfBytes, proveByteRange, referenceOfRange } from '../../src/proofs/file-range.ts';
import {
  bodyHex,
  expectToSurviveLosses,
  LossyStore,
  lengthsAround,
  readAll,
  vectorInput,
} from '../support/coded-files.js';
import { dice, digestOf, hex, publicVectors, reasonOf, seededBytes, unhex } from '../support/data.js';
import { plainParities } from '../support/plain-reed-solomon.js';

const [hasher, portable] = [await loadHasher(), await loadHasher('wasm')];
const isNative = hasher.name === 'native';
const LEVELS = [1, 2, 3, 4];

/** A plain file in a store of its own, with its groups. The root's comes first. */
async function stored(length, redundancyLevel = 1) {
  const [store, bytes] = [new LossyStore(hasher), seededBytes(length, 'stored')];
  const { reference, chunks } = await store.put(bytes, { redundancyLevel });
  return { store, bytes, reference, chunks, groups: store.groupsUnder(reference, redundancyLevel) };
}

const addressesOf = (items) => items.map(({ address }) => hex(address)).sort();

describe('Reed-Solomon', () => {
  const kernels = isNative
    ? [1, 16, 32].map((bytes) => [`native, ${bytes} bytes at once`, { combine: nativeCombine(bytes) }])
    : [];

  test.each([['portable', portable], ...kernels])('agrees with the definition: %s', async (name, coder) => {
    const random = dice(name);
    for (const [children, count] of [
      [1, 2],
      [2, 3],
      [13, 11],
      [119, 9],
      [20, 87],
    ]) {
      const data = Array.from({ length: children }, (_, index) => ({
        span: seededBytes(8, index).readBigUInt64LE(),
        // An odd offset, as views of a socket's buffers have.
        payload: seededBytes(3 + random.of([0, 1, 15, 33, 4095, 4096, 4096]), `payload ${index}`).subarray(3),
      }));
      const parities = await encodeParities(coder, data, count);
      expect(parities.map(bodyHex)).toEqual(plainParities(data, count).map(hex));

      const whole = [...data, ...parities];
      const shards = [...whole];
      while (shards.filter(Boolean).length > children) shards[random.below(shards.length)] = null;
      const removed = whole
        .filter((_, index) => !shards[index])
        .map((body) => bodyHex(body).padEnd(8208, '0'));
      expect((await reconstruct(coder, shards, children)).map(bodyHex)).toEqual(removed);
      expect(await reconstruct(coder, shards.with(shards.findIndex(Boolean), null), children)).toBeNull();
    }
  });

  test.skipIf(!isNative)('the addon refuses buffers that do not fit one another', () => {
    const sound = [[Buffer.alloc(4096)], Buffer.alloc(8), Buffer.alloc(2), Buffer.alloc(2 * 4104), 1];
    const faults = [
      [0, [Buffer.alloc(4097)]],
      [0, ['text']],
      [0, Array(129).fill(Buffer.alloc(1))],
      [1, Buffer.alloc(7)],
      [2, Buffer.alloc(1)],
      [3, Buffer.alloc(4104)],
      [3, Buffer.alloc(8209)],
      [4, 64],
    ];
    for (const [index, value] of faults)
      expect(() => loadAddon().combine(...sound.with(index, value))).toThrow(RangeError);
  });
});

describe.each([
  ['native', hasher],
  ['portable', portable],
])("Bee's known answers, %s", (name, coder) => {
  const known = publicVectors('bee-redundancy-references.json');
  const trees = publicVectors('bee-redundancy-trees.json');
  const ofKind = ({ chunks }, ...kinds) => chunks.filter(({ kind }) => kinds.includes(kind));
  const described = ({ identifier, address }) => ({ identifier: hex(identifier), address: hex(address) });

  test.skipIf(!known)('references at every level', async () => {
    // The portable code meets the longest file in the interop tests.
    for (const { length, sha256, references } of known.vectors.filter(
      (each) => name === 'native' || each.length < 1e6,
    )) {
      const [bytes, found] = [vectorInput(length), {}];
      for (const level of [0, ...LEVELS]) found[level] = hex(await referenceOf([bytes], coder, level));
      expect([digestOf(bytes), found]).toEqual([sha256, references]);
    }
  });

  test.skipIf(!trees)('every chunk and replica of a plain file', async () => {
    const { plain, higherLevels, replicaOwner } = trees;
    const bytes = vectorInput(plain.length);
    const { chunks } = await new LossyStore(coder).put(bytes, { redundancyLevel: 1 });
    expect(hex(REPLICA_OWNER)).toBe(replicaOwner);
    expect(chunks.map((chunk) => [hex(chunk.address), chunk.payload.length + 8, bodyHex(chunk)])).toEqual(
      ofKind(plain, 'data', 'parity', 'root').map((each) => [
        each.address,
        each.bodyLength,
        each.body ?? expect.any(String),
      ]),
    );
    expect(
      replicasOf(chunks.at(-1), 1).map((replica) => ({
        kind: 'replica',
        ...described(replica),
        signature: hex(replica.signature),
        bodyLength: serializeOwnerChunk(replica, replica.chunk).length,
      })),
    ).toEqual(ofKind(plain, 'replica'));

    for (const { level, reference, dataShards, parityShards, storedChunks, replicas } of higherLevels) {
      const root = (await new LossyStore(coder).put(bytes, { redundancyLevel: level })).chunks.at(-1);
      expect([hex(root.address), levelOfRoot(root), root.payload.length / 32]).toEqual([
        reference,
        level,
        dataShards + parityShards,
      ]);
      expect(replicasOf(root, level).map(described)).toEqual(replicas);
      expect(countChunks(bytes.length, level) + replicas.length).toBe(storedChunks);
    }
  });

  test.skipIf(!trees)(
    'an encrypted file reads without any four shards, its root and one replica',
    async () => {
      const { encrypted } = trees;
      const [store, reference] = [new LossyStore(coder), unhex(encrypted.reference)];
      for (const { body } of ofKind(encrypted, 'data', 'parity', 'root'))
        await store.add(parseChunkBody(unhex(body)));
      const shards = ofKind(encrypted, 'data', 'parity').map(({ address }) => store.chunks.get(address));
      const [root, replicas] = [
        store.chunks.get(hex(reference.subarray(0, 32))),
        ofKind(encrypted, 'replica'),
      ];
      expect(levelOfRoot(root, reference)).toBe(1);
      expect(bodyHex(decrypted(root, reference)).startsWith(encrypted.rootPlaintext)).toBe(true);
      expect((await encodeParities(coder, shards.slice(0, 3), 4)).map(bodyHex)).toEqual(
        shards.slice(3).map(bodyHex),
      );
      expect(replicasOf(root, 1).map((each) => hex(serializeOwnerChunk(each, each.chunk)))).toEqual(
        replicas.map(({ body }) => body),
      );

      for (let mask = 0; mask < 2 ** shards.length; mask++) {
        const removed = shards.filter((_, index) => (mask >> index) & 1);
        if (removed.length !== encrypted.parityShards) continue;
        const { address, body } = replicas[mask % 2];
        store.replicas = new Map([[address, parseOwnerChunk(unhex(body)).body]]);
        store.missing.clear();
        store.lose([root, ...removed].map((chunk) => chunk.address));
        expect(digestOf(await store.read(reference))).toBe(digestOf(vectorInput(encrypted.length)));
      }
    },
  );
});

describe.each([false, true])('losses up to the parities, encrypted: %s', (encrypt) => {
  test.each(LEVELS)(
    'leave a file at level %i whole, on and beside each boundary',
    async (redundancyLevel) => {
      const { branches } = shapeOf(redundancyLevel, encrypt);
      for (const length of lengthsAround(0, 1, 2, branches - 1, branches, branches + 1, 2 * branches))
        await expectToSurviveLosses(hasher, length, { redundancyLevel, encrypt });
    },
  );

  test('leave a file whole whose last leaf fills the group above, or passes it', async () => {
    const { branches } = shapeOf(4, encrypt);
    for (const leaves of [branches * (branches - 1), branches ** 2])
      await expectToSurviveLosses(hasher, leaves * 4096 + 1, { redundancyLevel: 4, encrypt });
  });
});

describe('splitting', () => {
  test.each([
    [1, 50],
    [1, 130],
    [2, 256],
    [4, 17],
    [4, 500],
  ])(
    'at level %i, windows of %i stay near that size and may be recycled at once',
    async (redundancyLevel, size) => {
      const bytes = seededBytes(600 * 4096 + 77, size);
      const expected = await referenceOf([bytes], hasher, redundancyLevel);
      for (const readAhead of [false, true]) {
        const pool = new LeafPool();
        let reference;
        for await (const { chunks, blocks = [], root } of splitFile([bytes], hasher, () => size, {
          pool,
          readAhead,
          redundancyLevel,
        })) {
          expect(chunks.length).toBeLessThan(size + 3 * 128);
          for (const leaf of blocks.flat()) leaf.fill(0xee);
          pool.giveBack(blocks);
          reference = root?.reference;
        }
        expect(reference).toEqual(expected);
      }
    },
  );

  test.each([5, -1, 1.5, '1', null])('level %j is refused', async (level) => {
    expect(await reasonOf(referenceOf([], hasher, level))).toBe('malformed');
  });
});

describe('replicas', () => {
  test("lie in different neighbourhoods, are signed for their addresses, and begin each higher level's list", async () => {
    const [root] = await hasher.hash([{ span: 3n, payload: Buffer.from('abc') }]);
    expect(replicasOf(root, 0)).toEqual([]);
    for (const level of LEVELS) {
      const replicas = replicasOf(root, level);
      expect(new Set(replicas.map(({ address }) => address[0] >> (8 - level))).size).toBe(2 ** level);
      expect(replicas.map(addressOfSealed)).toEqual(replicaAddresses(root.address).slice(0, 2 ** level));
    }
  });

  test('that wrap other content are passed over', async () => {
    const { store, bytes, reference, chunks } = await stored(10_000, 4);
    const addresses = replicaAddresses(reference).map(hex);
    store.lose([reference], 'absent');
    for (const address of addresses.slice(0, -1)) store.replicas.set(address, chunks[0]);
    expect(digestOf(await store.read(reference))).toBe(digestOf(bytes));
    expect(store.rebuilt).toEqual([chunks.at(-1)]);
    expect(await reasonOf(store.read(reference, { replicaLevel: 3 }))).toBe('not_found');
    expect(await reasonOf(store.read(reference, { findReplicas: undefined }))).toBe('not_found');
  });
});

describe('reading', () => {
  test('an undamaged file takes one request for each group, and no parity', async () => {
    const { store, reference, groups } = await stored(250 * 4096);
    await store.read(reference);
    expect(store.asked).toEqual(
      [[reference], ...groups.map(({ children }) => children)].map((some) => some.map(hex)),
    );
    expect(store.rebuilt).toEqual([]);
  });

  test('a group is rebuilt once, in however many slices it is read', async () => {
    const { store, bytes, reference, groups } = await stored(100 * 4096);
    const lost = [3, 50, 99, 104].map((index) => groups[0].members[index]);
    store.lose(lost);
    const file = await openFile(reference, store.fetcher());
    expect(digestOf(await readAll(file, 0, file.size, 8192))).toBe(digestOf(bytes));
    expect(addressesOf(store.rebuilt)).toEqual(lost.map(hex).sort());
    expect(store.asked).toHaveLength(4);
  });

  test.each([
    ['none', false, 'chunk_damaged', 2],
    ['data', false, 'chunk_damaged', 2],
    ['prox', false, 'chunk_damaged', 2],
    ['race', false, 'accepted', 2],
    ['none', true, 'accepted', 3],
    ['data', true, 'accepted', 3],
    ['prox', true, 'accepted', 3],
    ['race', true, 'accepted', 2],
  ])(
    'strategy %s, fallback %s: a loss ends as %s after %i requests',
    async (strategy, fallback, ...ending) => {
      const { store, reference, groups } = await stored(10_000);
      store.lose([groups[0].children[1]]);
      expect([await reasonOf(store.read(reference, { strategy, fallback })), store.asked.length]).toEqual(
        ending,
      );
    },
  );

  test.each(['data', 'race'])(
    'with strategy %s, a reader may overwrite the memory under each piece',
    async (strategy) => {
      const { store, bytes, reference, groups } = await stored(100 * 4096);
      store.lose(groups[0].children.slice(0, 4));
      // As from slot files, the chunks of one read share one buffer.
      const find = async (addresses) => {
        const memory = Buffer.alloc(addresses.length * 4096);
        return (await store.find(addresses)).map((read, index) =>
          read.payload
            ? {
                ...read,
                payload: memory.subarray(
                  index * 4096,
                  index * 4096 + read.payload.copy(memory, index * 4096),
                ),
              }
            : read,
        );
      };
      const pieces = [];
      for await (const piece of (await openFile(reference, store.fetcher({ find, strategy }))).read(
        0,
        bytes.length,
        16_384,
      )) {
        pieces.push(Buffer.from(piece));
        new Uint8Array(piece.buffer).fill(0xee);
      }
      expect(digestOf(Buffer.concat(pieces))).toBe(digestOf(bytes));
      expect(digestOf(Buffer.concat(store.rebuilt.map(({ payload }) => payload)))).toBe(
        digestOf(bytes.subarray(0, 16_384)),
      );
    },
  );

  test('too many losses are named, and spare the ranges that are left', async () => {
    const { store, bytes, reference, groups } = await stored(10_000);
    const lost = groups[0].members.slice(2);
    store.lose(lost, 'absent');
    await expect(store.read(reference)).rejects.toMatchObject({
      reason: 'not_found',
      message: expect.stringMatching(`${hex(lost[0])} cannot be rebuilt: 4 of the 6 .* only 3`),
    });
    const file = await openFile(reference, store.fetcher({ strategy: 'race' }));
    expect(digestOf(await readAll(file, 0, 8192))).toBe(digestOf(bytes.subarray(0, 8192)));

    store.lose([lost[1]], new Refusal('unavailable', 'Its holders do not answer.'));
    expect(await reasonOf(readAll(file))).toBe('unavailable');
    store.missing.delete(hex(lost[1]));
    expect(digestOf(await readAll(file))).toBe(digestOf(bytes));
  });

  test('a missing chunk at level 0 is refused without a second request', async () => {
    const { store, reference, chunks } = await stored(10_000, 0);
    store.lose([chunks[0].address], 'absent');
    expect([await reasonOf(store.read(reference, { strategy: 'race' })), store.asked.length]).toEqual([
      'not_found',
      2,
    ]);
  });

  test('wrong bytes from an untrusted source count as a loss', async () => {
    const { store, bytes, reference, chunks } = await stored(10_000);
    store.chunks.set(hex(chunks[0].address), chunks[1]);
    store.lose([chunks[3].address], 'absent');
    expect(digestOf(await store.read(reference, { find: verifyingFind(hasher, store.find) }))).toBe(
      digestOf(bytes),
    );
    expect(addressesOf(store.rebuilt)).toEqual(addressesOf([chunks[0], chunks[3]]));
  });

  test('a leaf that stands in a group more often than there are parities is one loss', async () => {
    const store = new LossyStore(hasher);
    const bytes = Buffer.concat([Buffer.alloc(50 * 4096), seededBytes(9000, 1), Buffer.alloc(100)]);
    const { reference, chunks } = await store.put(bytes, { redundancyLevel: 1 });
    store.lose([chunks[0].address, chunks[52].address]);
    expect(digestOf(await store.read(reference))).toBe(digestOf(bytes));
    expect(store.rebuilt).toEqual([chunks[0], chunks[52]]);
  });

  test('equal leaves are their own parities, so their loss is final', async () => {
    const store = new LossyStore(hasher);
    const { reference, chunks } = await store.put(Buffer.alloc(5 * 4096), { redundancyLevel: 1 });
    store.lose([chunks[0].address]);
    expect([new Set(addressesOf(chunks)).size, await reasonOf(store.read(reference))]).toEqual([
      2,
      'chunk_damaged',
    ]);
  });
});

describe('a tree that lies', () => {
  const marked = (byte, size) => (BigInt(byte) << 56n) + BigInt(size);

  test.each([
    ['a level that does not exist', ({ payload }) => ({ span: marked(0x85, 10_000), payload })],
    ['a mark without a level', ({ payload }) => ({ span: marked(0x80, 10_000), payload })],
    ['parities without a mark', ({ payload }) => ({ span: 10_000n, payload })],
    ['a higher level than its parities', ({ payload }) => ({ span: spanOf(10_000, 2), payload })],
    ['a parity too few', ({ span, payload }) => ({ span, payload: payload.subarray(0, -32) })],
    [
      'a parity too many',
      ({ span, payload }) => ({ span, payload: Buffer.concat([payload, payload.subarray(-32)]) }),
    ],
    ['a byte more than its leaves', ({ payload }) => ({ span: spanOf(10_001, 1), payload })],
    ['more than 1 TiB', ({ payload }) => ({ span: spanOf(2 ** 40 + 1, 1), payload })],
    ['a mark on a leaf', () => ({ span: marked(0x81, 3), payload: Buffer.from('abc') })],
    ['leaves in the place of parents', ({ payload }) => ({ span: spanOf(3 * 119 ** 3 * 4096, 1), payload })],
  ])('is refused for %s', async (_, forge) => {
    const { store, chunks } = await stored(10_000);
    expect(await reasonOf(store.read(await store.add(forge(chunks.at(-1)))))).toBe('invalid_file');
    expect(store.asked.length).toBeLessThanOrEqual(2);
  });

  test('is refused for a child of another level', async () => {
    const { store, chunks, groups } = await stored(121 * 4096);
    const other = await store.put(seededBytes(8192, 1), { redundancyLevel: 2 });
    const payload = Buffer.concat(groups[0].members.with(1, other.reference));
    const root = await store.add({ span: chunks.at(-1).span, payload });
    await expect(store.read(root)).rejects.toThrow('redundancy level 2 where its place needs 1');
  });

  test('gives no bytes from parities that belong to other data', async () => {
    const { store, chunks, groups } = await stored(10_000);
    const other = await store.put(seededBytes(10_000, 'other'), { redundancyLevel: 1 });
    const payload = Buffer.concat([...groups[0].children, other.chunks.at(-1).payload.subarray(96)]);
    const root = await store.add({ span: chunks.at(-1).span, payload });
    store.lose([chunks[0].address]);
    expect([await reasonOf(store.read(root)), store.rebuilt]).toEqual(['invalid_file', []]);
    expect(await collect(repairFile(root, store.options()))).toMatchObject([
      { rebuilt: [], failures: [{ address: chunks[0].address, refusal: { reason: 'invalid_file' } }] },
    ]);
  });

  test('of five chunks that spans 765 GiB is listed and repaired in a few requests', async () => {
    const store = new LossyStore(hasher);
    let address = await store.add({ span: 4096n, payload: Buffer.alloc(4096) });
    for (let height = 1; height <= 4; height++)
      address = await store.add({
        span: spanOf(4096 * 119 ** height, 1),
        payload: Buffer.alloc(4096, address),
      });
    expect((await collect(addressesUnder(address, store.fetcher()))).flat()).toHaveLength(5);
    expect(await collect(repairFile(address, store.options()))).toEqual([]);
    expect(store.asked.length).toBeLessThan(12);
  });
});

describe('repair', () => {
  test('goes on past a group that is beyond it', async () => {
    const { store, reference, groups } = await stored(250 * 4096);
    const [hopeless, mendable] = [groups[1].members.slice(0, 10), groups[3].parities];
    store.lose([...hopeless, ...mendable]);
    const repairs = await collect(repairFile(reference, store.options()));
    expect(repairs.map(({ rebuilt, failures }) => [addressesOf(rebuilt), addressesOf(failures)])).toEqual([
      [[], hopeless.map(hex).sort()],
      [mendable.map(hex).sort(), []],
    ]);
  });

  test('reads only the groups of leaves that have a suspect', async () => {
    const { store, reference, groups } = await stored(250 * 4096);
    const [lost] = groups[2].parities;
    store.lose([lost]);
    const repairs = await collect(
      repairFile(reference, store.options({ isSuspect: (each) => each.equals(lost) })),
    );
    expect(repairs).toEqual([{ rebuilt: [store.chunks.get(hex(lost))], failures: [] }]);
    expect(store.asked).toEqual(
      [[reference], groups[0].members, groups[2].members].map((some) => some.map(hex)),
    );
  });
});

describe.each([false, true])('a manifest with coded nodes and files, encrypted: %s', (encrypt) => {
  async function storedFolder() {
    const [store, builder, options] = [
      new LossyStore(hasher),
      new ManifestBuilder(),
      { redundancyLevel: 2, encrypt },
    ];
    const files = new Map(
      [...'abcdefghijklmnopqrstuvwxyz'].map((name, index) => [name, seededBytes(index * 700, name)]),
    );
    // Long metadata makes the root node longer than a chunk.
    for (const [name, bytes] of files)
      builder.add(name, (await store.put(bytes, options)).reference, { Filename: name.repeat(200) });
    const windows = await collect(builder.save((source) => store.save(source, options), options));
    const { reference } = windows.at(-1).root;
    return { store, files, reference, roots: await collect(rootsUnder(reference, store.fetcher())) };
  }

  test('is listed, read and repaired without any root, and without leaves of each file', async () => {
    const { store, files, reference, roots } = await storedFolder();
    expect([roots.length, store.groupsUnder(reference, 2).length]).toEqual([1 + 2 * files.size, 1]);
    for (const root of roots)
      store.lose([
        root.subarray(0, 32),
        ...store.groupsUnder(root, 2).flatMap(({ members }) => members.slice(0, 4)),
      ]);
    const entries = await collect(new ManifestReader(reference, nodesFrom(store.fetcher())).entries());
    expect(entries.map(({ path }) => path)).toEqual([...files.keys()]);
    for (const entry of entries)
      expect(digestOf(await store.read(entry.reference))).toBe(digestOf(files.get(entry.path)));
    const listed = (await collect(addressesUnder(reference, store.fetcher()))).flat();
    expect(listed.map(hex).sort()).toEqual([...store.chunks.keys()].sort());
    const repairs = await collect(repairUnder(reference, store.options()));
    expect(addressesOf(repairs.flatMap(({ rebuilt }) => rebuilt))).toEqual([...store.missing.keys()].sort());
  });

  test('is repaired beside a node that is gone for good', async () => {
    const { store, reference, roots } = await storedFolder();
    const [node, leaf] = [roots[1].subarray(0, 32), store.groupsUnder(roots.at(-1), 2)[0].children[0]];
    store.lose([node, leaf]);
    store.replicas.clear();
    expect(await collect(repairUnder(reference, store.options()))).toMatchObject([
      { rebuilt: [], failures: [{ address: node }] },
      { rebuilt: [{ address: leaf }], failures: [] },
    ]);
  });
});

describe.each(LEVELS)('proofs at level %i', (level) => {
  test('a range leads to the reference with its own bytes and level only, though chunks are missing', async () => {
    const [{ branches }, random] = [shapeOf(level), dice(level)];
    for (const size of [100, 4097, branches * 4096 + 1, (2 * branches + 3) * 4096 - 9]) {
      const { store, bytes, reference, groups } = await stored(size, level);
      store.lose(groups.flatMap(({ children }) => [children[0], children.at(-1)]));
      const from = random.below(size);
      for (const [start, end] of [
        [0, size],
        [1, size],
        [size - 1, size],
        [from, from + 1 + random.below(size - from)],
      ]) {
        const [range, part] = [{ start, end }, Buffer.from(bytes.subarray(start, end))];
        const proof = await proveByteRange(reference, size, range, store.fetcher(), level);
        const referenceAt = (claimed) =>
          referenceOfRange(size, range, proof, contentOfBytes(part), hasher, claimed);
        expect(await referenceAt(level)).toEqual(reference);
        if (size > 4096) expect(await referenceAt(level - 1)).not.toEqual(reference);
        part[random.below(part.length)] ^= 1;
        expect(await referenceAt(level)).not.toEqual(reference);
      }
    }
  });

  test("an encrypted file's inner chunks prove its plaintext", async () => {
    for (const size of [100, 4097, (shapeOf(level, true).branches + 2) * 4096]) {
      const [store, bytes] = [new LossyStore(hasher), seededBytes(size, level)];
      const { reference } = await store.put(bytes, { redundancyLevel: level, encrypt: true });
      store.lose(store.groupsUnder(reference, level).map(({ children }) => children.at(-1)));
      const chunks = await chunksForPlaintext(reference, size, store.fetcher());
      const check = (claimed) => isPlaintextOf(reference, contentOfBytes(bytes), chunks, hasher, claimed);
      expect([await check(), await check(level)]).toEqual([true, true]);
      if (size > 4096) expect(await reasonOf(check(level - 1))).toBe('bad_proof');
      bytes[50] ^= 1;
      expect(await check()).toBe(false);
    }
  });
});

test('a receipt gets no chunks for a plaintext whose parities make them too many', async () => {
  const [store, size] = [new LossyStore(hasher), 43 * 20 * 4096];
  const { reference } = await store.put(Buffer.alloc(size), { redundancyLevel: 4, encrypt: true });
  expect(await chunksForPlaintext(reference, size, store.fetcher())).toEqual([]);
});
