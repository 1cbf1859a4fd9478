import fc from 'fast-check';
import { expect, test } from 'vitest';
import { collect } from '../../src/base/collections.ts';
import { attempt, Refusal } from '../../src/base/refusal.ts';
import { SigningKey } from '../../src/formats/keys/identity.ts';
import { loadHasher } from '../../src/formats/swarm/hasher.ts';
import { splitFile } from '../../src/formats/swarm/splitter.ts';
import {
  appendLeaf,
  leafHash,
  merkleRoot,
  proveLeaves,
  rootOfLeaves,
  StoredTree,
  verifyConsistency,
  verifyInclusion,
} from '../../src/formats/transparency/merkle.ts';
import {
  formatCheckpoint,
  hasSigned,
  memberSignerOf,
  parseCheckpoint,
} from '../../src/formats/transparency/signed-note.ts';
import { contentOfBytes, proveByteRange, referenceOfRange } from '../../src/proofs/file-range.ts';
import { hex, mutations, seededBytes, unhex } from '../support/data.js';
import { flipByte } from '../support/streams.js';

function treeOf(leaves) {
  const stored = new Map();
  let frontier = [];
  for (const [size, leaf] of leaves.entries()) {
    const grown = appendLeaf(frontier, size, leaf);
    for (const { level, index, hash } of grown.nodes) stored.set(`${level} ${index}`, hash);
    frontier = grown.frontier;
  }
  return Object.assign(new StoredTree(async (level, index) => stored.get(`${level} ${index}`)), {
    lastFrontier: frontier,
  });
}

// The known answers of Certificate Transparency's reference tests, as in transparency-dev/merkle.
const LEAVES = [
  '',
  '00',
  '10',
  '2021',
  '3031',
  '40414243',
  '5051525354555657',
  '606162636465666768696a6b6c6d6e6f',
].map((leaf) => leafHash(unhex(leaf)));
const ROOTS = [
  'e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855',
  '6e340b9cffb37a989ca544e6bb780a2c78901d3fb33738768511a30617afa01d',
  'fac54203e7cc696cf0dfcb42c92a1d9dbaf70ad9e621f4bd8d98662f00e3c125',
  'aeb6bcfe274b70a14fb067a5e5578264db0fa9b51af5e0ba159158f329e06e77',
  'd37ee418976dd95753c1c73862b9398fa2a2cf9b4ff0fdfe8b30cd95209614b7',
  '4e3bbb1f7b478dcfe71fb631631519a3bca12c9aefca1612bfce4c13a86264d4',
  '76e67dadbcdf1e10e1b74ddc608abd2f98dfb16fbce75277b5232a127f2087ef',
  'ddb89be403809e325750d3d263cd78929c2942b7942a34b77e122c9594a74c8c',
  '5dc9da79a70659a9ad559cb701ded9a2ab9d823aad2f4960cfe370eff4604328',
];
const LEAF_1 = '96a296d224f285c67bee93c30f8a309157f0daa35dc5b87e410b78630a09cfc7';
const LEAF_4 = 'bc1a0643b12e4d2d7c77918f44e0f4f79a838b6cf9ec5b5c283e1f4d88599e6b';
const LEAVES_2_3 = '5f083f0a1a33ca076a95279832580db3e0ef4584bdff1f54c8a360f50de3031e';
const LEAVES_4_5 = '0ebc5d3437fbe2db158b9f126a1d118e308181031d0a949f8dededebc558ef6a';
const LEAVES_6_7 = 'ca854ea128ed050b41b35ffc1b87b8eb2bde461e9e3b5596ece6b9d5975a0ae0';
const LEAVES_4_7 = '6b47aaf29ee3c2af9af889bc1fb9254dabd31177f16232dd6aab035ca39bf6e4';

test("roots and proofs match RFC 6962's known answers", async () => {
  const tree = treeOf(LEAVES);
  for (const [size, root] of ROOTS.entries())
    expect([hex(await tree.root(size)), hex(merkleRoot(LEAVES.slice(0, size)))]).toEqual([root, root]);
  for (const [index, size, proof] of [
    [0, 1, []],
    [0, 8, [LEAF_1, LEAVES_2_3, LEAVES_4_7]],
    [5, 8, [LEAF_4, LEAVES_6_7, ROOTS[4]]],
    [2, 3, [ROOTS[2]]],
    [1, 5, [ROOTS[1], LEAVES_2_3, LEAF_4]],
  ]) {
    expect((await tree.inclusionProof(index, size)).map(hex)).toEqual(proof);
  }
  for (const [old, size, proof] of [
    [1, 1, []],
    [1, 8, [LEAF_1, LEAVES_2_3, LEAVES_4_7]],
    [6, 8, [LEAVES_4_5, LEAVES_6_7, ROOTS[4]]],
    [2, 5, [LEAVES_2_3, LEAF_4]],
  ]) {
    expect((await tree.consistencyProof(old, size)).map(hex)).toEqual(proof);
  }
});

const spoiled = (proof) => [
  [...proof, LEAVES[0]],
  ...proof.map((hash, step) => proof.with(step, flipByte(hash, 0))),
  ...(proof.length > 0 ? [proof.slice(1)] : []),
];

test('every proof in trees of up to 33 leaves holds, and no spoiled one', async () => {
  const leaves = Array.from({ length: 33 }, (_, seed) => seededBytes(32, seed));
  const tree = treeOf(leaves);
  expect(await tree.frontier(33)).toEqual(tree.lastFrontier);
  for (let size = 1; size <= leaves.length; size++) {
    const head = { size, root: await tree.root(size) };
    for (let index = 0; index < size; index++) {
      const old = { size: index + 1, root: await tree.root(index + 1) };
      const [included, consistent] = [
        await tree.inclusionProof(index, size),
        await tree.consistencyProof(old.size, size),
      ];
      expect([
        verifyInclusion(leaves[index], index, head, included),
        verifyConsistency(old, head, consistent),
      ]).toEqual([true, true]);
      expect([
        verifyInclusion(leaves[index], index + 1, head, included),
        verifyConsistency({ ...old, root: LEAVES[0] }, head, consistent),
        ...spoiled(included).map((proof) => verifyInclusion(leaves[index], index, head, proof)),
        ...spoiled(consistent).map((proof) => verifyConsistency(old, head, proof)),
      ]).not.toContain(true);
    }
  }
});

test('any set of leaves is proved at once', () => {
  fc.assert(
    fc.property(fc.array(fc.boolean(), { minLength: 1, maxLength: 70 }), (chosen) => {
      const leaves = chosen.map((_, seed) => seededBytes(32, seed));
      const shown = leaves.flatMap((hash, index) => (chosen[index] ? { index, hash } : []));
      const proof = proveLeaves(
        leaves,
        shown.map(({ index }) => index),
      );
      expect(rootOfLeaves(leaves.length, shown, proof)).toEqual(merkleRoot(leaves));
      for (const other of spoiled(proof))
        expect(rootOfLeaves(leaves.length, shown, other)).not.toEqual(merkleRoot(leaves));
    }),
  );
});

test('a mutated checkpoint is refused or loses its signature', () => {
  const key = new SigningKey(seededBytes(32, 1));
  const witness = { signer: key.address, checkpointKey: memberSignerOf(key).key.publicKey };
  const checkpoint = { genesis: seededBytes(32, 2), size: 1234, root: seededBytes(32, 3) };
  const note = formatCheckpoint({
    ...checkpoint,
    signatures: [memberSignerOf(key).sign(checkpoint)],
  });
  expect(hasSigned(witness, parseCheckpoint(note))).toBe(true);
  for (const mutated of mutations(Buffer.from(note.trimEnd()), 300, 'note')) {
    const parsed = attempt(() => parseCheckpoint(String(mutated)));
    expect(
      parsed instanceof Refusal ||
        !hasSigned(witness, parsed) ||
        String(mutated).trimEnd() === note.trimEnd(),
    ).toBe(true);
  }
});

test.each([1, 33, 4096, 4097, 128 * 4096 + 1, 129 * 4096 + 70])(
  'any range of a file of %i bytes leads to its reference, and no other bytes do',
  async (size) => {
    const [hasher, content] = [await loadHasher(), seededBytes(size, size)];
    const windows = await collect(splitFile([content], hasher, () => 64));
    const chunks = new Map(
      windows.flatMap((window) => window.chunks).map((chunk) => [hex(chunk.address), chunk]),
    );
    const { reference } = windows.at(-1).root;
    const edge = fc.oneof(
      fc.nat(size),
      fc.constantFrom(0, size, size - 1, 4096, 128 * 4096).map((offset) => Math.min(offset, size)),
    );
    await fc.assert(
      fc.asyncProperty(edge, edge, fc.nat(), async (one, other, lot) => {
        const range = { start: Math.min(one, other), end: Math.max(one, other) };
        fc.pre(range.start < range.end);
        const proof = await proveByteRange(reference, size, range, async ([address]) => [
          chunks.get(hex(address)),
        ]);
        const bytes = content.subarray(range.start, range.end);
        expect(await referenceOfRange(size, range, proof, contentOfBytes(bytes), hasher)).toEqual(reference);
        expect(
          await referenceOfRange(
            size,
            range,
            proof,
            contentOfBytes(flipByte(bytes, lot % bytes.length)),
            hasher,
          ),
        ).not.toEqual(reference);
        expect(proof.length).toBeLessThan(45);
      }),
      { numRuns: 15 },
    );
  },
);
