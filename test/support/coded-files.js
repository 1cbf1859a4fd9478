import { expect } from 'vitest';
import { collect } from '../../src/base/collections.ts';
import { openFile } from '../../src/formats/swarm/joiner.ts';
import { shapeOf } from '../../src/formats/swarm/redundancy/levels.ts';
import { recoveringFetch } from '../../src/formats/swarm/redundancy/recovering-fetch.ts';
import { repairFile } from '../../src/formats/swarm/redundancy/repair.ts';
import { replicasOf } from '../../src/formats/swarm/redundancy/replicas.ts';
import { decrypted } from '../../src/formats/swarm/redundancy/span.ts';
import { countChunks, splitFile } from '../../src/formats/swarm/splitter.ts';
import { dice, digestOf, hex, reasonOf, seededBytes, spanBytes } from './data.js';

/** Byte i is i % 251, as in the inputs of Bee's known answers. */
export const vectorInput = (length) =>
  Buffer.alloc(length, Buffer.from(Array.from({ length: 251 }, (_, byte) => byte)));

export const bodyHex = ({ span, payload }) => hex(spanBytes(span)) + hex(payload);
export const readAll = async (file, ...range) => Buffer.concat(await collect(file.read(...range)));

/** Chunks and replicas in memory, some of which can go missing. It notes what it is asked for and what is rebuilt. */
export class LossyStore {
  chunks = new Map();
  replicas = new Map();
  missing = new Map();
  asked = [];
  rebuilt = [];

  constructor(hasher) {
    this.hasher = hasher;
  }

  find = async (addresses) => {
    this.asked.push(addresses.map(hex));
    return addresses.map(hex).map((key) => this.missing.get(key) ?? this.chunks.get(key) ?? 'absent');
  };

  findReplicas = async (addresses) => addresses.map((address) => this.replicas.get(hex(address)) ?? null);

  options(more) {
    return { find: this.find, findReplicas: this.findReplicas, hasher: this.hasher, ...more };
  }

  fetcher(more) {
    return recoveringFetch(this.options({ onRebuilt: (chunks) => this.rebuilt.push(...chunks), ...more }));
  }

  async read(reference, more) {
    return readAll(await openFile(reference, this.fetcher(more)));
  }

  lose(addresses, why = 'lost') {
    for (const address of addresses) this.missing.set(hex(address), why);
  }

  async add(body) {
    const [chunk] = await this.hasher.hash([body]);
    this.chunks.set(hex(chunk.address), chunk);
    return chunk.address;
  }

  /** Keeps a file and its root's replicas. It fits a manifest's `SaveFile`. */
  async *save(source, options, window = 300) {
    let last;
    for await (last of splitFile(source, this.hasher, () => window, options)) {
      for (const chunk of last.chunks) this.chunks.set(hex(chunk.address), chunk);
      yield last;
    }
    for (const { address, chunk } of replicasOf(last.chunks.at(-1), options.redundancyLevel))
      this.replicas.set(hex(address), chunk);
    return last.root;
  }

  async put(bytes, options, window) {
    const windows = await collect(this.save([bytes], options, window));
    return { ...windows.at(-1).root, chunks: windows.flatMap(({ chunks }) => chunks) };
  }

  /** The children and parities of each parent, root first. It goes by the children's own spans, unlike the joiner. */
  groupsUnder(reference, level) {
    const open = (each) => decrypted(this.chunks.get(hex(each.subarray(0, 32))), each);
    const sizeOf = (each) => Number(BigInt.asUintN(56, open(each).span));
    const [{ payload }, size] = [open(reference), sizeOf(reference)];
    if (size <= 4096) return [];
    const children = [];
    let offset = 0;
    for (let sum = 0; sum < size; offset += reference.length) {
      children.push(payload.subarray(offset, offset + reference.length));
      sum += sizeOf(children.at(-1));
    }
    const length = shapeOf(level, reference.length > 32).parities[children.length];
    const parities = Array.from({ length }, (_, index) =>
      payload.subarray(offset + 32 * index).subarray(0, 32),
    );
    const addresses = children.map((child) => child.subarray(0, 32));
    return [
      {
        parent: reference.subarray(0, 32),
        children: addresses,
        parities,
        members: [...addresses, ...parities],
      },
      ...children.flatMap((child) => this.groupsUnder(child, level)),
    ];
  }
}

/** Lengths on and beside each of these numbers of leaves. */
export const lengthsAround = (...leafCounts) =>
  leafCounts
    .flatMap((leaves) => [-1, 0, 1].map((extra) => leaves * 4096 + extra))
    .filter((length) => length >= 0);

function someOf(items, count, random) {
  const left = [...items];
  return Array.from({ length: count }, () => left.splice(random.below(left.length), 1)[0]);
}

/** Stores a file, takes its root and up to the parities from every group, and demands everything back. */
export async function expectToSurviveLosses(hasher, length, options) {
  const { redundancyLevel: level, encrypt } = options;
  const name = `${length} bytes at level ${level}, ${encrypt ? 'encrypted' : 'plain'}`;
  const [store, random, bytes] = [new LossyStore(hasher), dice(name), seededBytes(length, name)];
  const { reference, size, chunks } = await store.put(bytes, options, random.of([7, 64, 300, 2048]));
  const groups = store.groupsUnder(reference, level);
  const order = new Map(chunks.map(({ address }, index) => [hex(address), index]));
  const root = reference.subarray(0, 32);
  const isBeforeParent = ({ parent, members }) =>
    members.every((each) => order.get(hex(each)) < order.get(hex(parent)));
  expect([size, chunks.length], name).toEqual([length, countChunks(length, level, encrypt)]);
  expect([groups.every(isBeforeParent), order.get(hex(root))], name).toEqual([true, chunks.length - 1]);

  store.lose([root]);
  for (const { members, parities } of groups)
    store.lose(someOf(members, random.of([parities.length, 1 + random.below(parities.length)]), random));
  const file = await openFile(reference, store.fetcher({ strategy: random.of(['data', 'race']) }));
  expect(digestOf(await readAll(file)), name).toBe(digestOf(bytes));
  const edge = Math.max(0, length - 1 - random.below(5000));
  for (const start of [random.below(length + 1), edge]) {
    const end = Math.min(length, start + random.below(30_000));
    const part = await readAll(file, start, end, random.of([1, 10_000, 2 ** 20]));
    expect(digestOf(part), `${name}, from ${start} to ${end}`).toBe(digestOf(bytes.subarray(start, end)));
  }
  const listed = (await collect(file.addresses(() => true))).flat();
  expect(listed.map(hex).sort(), name).toEqual([...order.keys()].sort());

  const repairs = await collect(repairFile(reference, store.options()));
  const rebuilt = repairs.flatMap((repair) => repair.rebuilt);
  const isAsStored = ({ address, span, payload }) => {
    const stored = store.chunks.get(hex(address));
    return stored.span === span && stored.payload.equals(payload);
  };
  expect(rebuilt.map(({ address }) => hex(address)).sort(), name).toEqual([...store.missing.keys()].sort());
  expect([...rebuilt, ...store.rebuilt].every(isAsStored), name).toBe(true);
  if (groups.length === 0) return;

  const { children, parities, members } = random.of(groups);
  const [child] = someOf(children, 1, random);
  for (const address of members) store.missing.delete(hex(address));
  store.lose([
    child,
    ...someOf(
      members.filter((each) => each !== child),
      parities.length,
      random,
    ),
  ]);
  expect(await reasonOf(store.read(reference)), name).toBe('chunk_damaged');
}
