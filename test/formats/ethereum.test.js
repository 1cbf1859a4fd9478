import { AbiCoder, Transaction, Wallet } from 'ethers';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { onCleanup, scratchFolder } from '../../harness/cleanup.js';
import { collect } from '../../src/base/collections.ts';
import { parseTransaction } from '../../src/events/ethereum-transaction.ts';
import { decodeAbi, encodeAbi } from '../../src/formats/ethereum/abi.ts';
import { formatTokens, parseTokens } from '../../src/formats/ethereum/amounts.ts';
import {
  EMPTY_ROOT,
  leavesFrom,
  openTrie,
  proveRange,
  verifyRange,
} from '../../src/formats/ethereum/trie.ts';
import { recoverSigner } from '../../src/formats/keys/identity.ts';
import { StateTrie } from '../../src/projections/ledger/state-trie.ts';
import { NodeDraft, StoredNodes } from '../../src/projections/ledger/trie-nodes.ts';
import { RocksStore } from '../../src/storage/rocks-store.ts';
import { hex, hex0x, publicVectors, reasonOf, seededBytes, unhex } from '../support/data.js';

const bytes = (constraints) => fc.uint8Array(constraints).map((array) => Buffer.from(array));
const exactly = (length) => bytes({ minLength: length, maxLength: length });
const uint256 = fc.bigInt(0n, 2n ** 256n - 1n);

test('the ABI is that of ethers, and refuses what Solidity refuses', () => {
  const types = ['address', 'string', 'uint256', 'bytes', 'bool', 'uint8', 'bytes32', 'bytes4'];
  const values = fc.tuple(
    exactly(20),
    fc.string({ unit: 'grapheme' }),
    uint256,
    bytes({ maxLength: 70 }),
    fc.boolean(),
    fc.nat(255),
    exactly(32),
    exactly(4),
  );
  fc.assert(
    fc.property(values, (given) => {
      const encoded = encodeAbi(types, given);
      expect(hex0x(encoded)).toBe(
        AbiCoder.defaultAbiCoder().encode(
          types,
          given.map((value) => (Buffer.isBuffer(value) ? hex0x(value) : value)),
        ),
      );
      expect(decodeAbi(types, encoded)).toEqual(given);
    }),
  );
  const dirty = Buffer.alloc(32, 1);
  expect(['address', 'bool', 'uint8', 'bytes4', 'bytes'].map((type) => decodeAbi([type], dirty))).toEqual([
    null,
    null,
    null,
    null,
    null,
  ]);
  expect(decodeAbi(['uint256'], dirty.subarray(1))).toBeNull();
});

test('transactions that ethers signs are read back, with their sender', () => {
  const wallet = new Wallet(hex0x(seededBytes(32, 'sender')));
  const property = fc.property(
    fc.nat(2),
    fc.bigInt(1n, 2n ** 48n),
    fc.nat(),
    exactly(20),
    bytes({ maxLength: 100 }),
    (type, chainId, nonce, to, data) => {
      const accessList =
        type > 0 ? [{ address: hex0x(to), storageKeys: [hex0x(seededBytes(32, 1))] }] : undefined;
      const fees = type === 2 ? { maxFeePerGas: 7n, maxPriorityFeePerGas: 1n } : { gasPrice: 7n };
      const transaction = Transaction.from({
        type,
        chainId,
        nonce,
        to: hex0x(to),
        data: hex0x(data),
        gasLimit: 21_000n,
        accessList,
        ...fees,
      });
      transaction.signature = wallet.signingKey.sign(transaction.unsignedHash);
      const parsed = parseTransaction(unhex(transaction.serialized));
      expect(parsed).toMatchObject({ type, chainId, nonce, to, data, gasPrice: 7n });
      expect(recoverSigner(parsed.digest, parsed.signature)).toEqual(unhex(wallet.address));
    },
  );
  fc.assert(property, { numRuns: 40 });
});

test('amounts are written and read without a float', () => {
  fc.assert(fc.property(uint256, (amount) => void expect(parseTokens(formatTokens(amount))).toBe(amount)));
  expect([0n, 10n ** 19n, 1n].map(formatTokens)).toEqual(['0', '10', '0.000000000000000001']);
  for (const text of ['', '-1', '1e3', '0.0000000000000000001', '1,000', '9'.repeat(70)])
    expect(() => parseTokens(text)).toThrow('Invalid amount');
});

async function openStore() {
  const store = await RocksStore.open(scratchFolder());
  onCleanup(() => store.close());
  return store;
}

/** Applies each change as a write batch of its own, and reads only from the store. */
async function buildTrie(store, changes, { hashesKeys = false, stepwise = true } = {}) {
  let root = EMPTY_ROOT;
  for (const step of stepwise ? changes.map((change) => [change]) : [changes]) {
    const nodes = new NodeDraft(new StoredNodes(store));
    const trie = openTrie(nodes, root, { hashesKeys });
    for (const [key, value] of step) await (value ? trie.put(key, value) : trie.del(key));
    root = Buffer.from(trie.root());
    await store.write(nodes.rowsUnder(root, 'single trie'));
  }
  return root;
}

test.runIf(publicVectors('ethereum-tests/trietest.json')).each([
  ['trietest', false],
  ['trieanyorder', false],
  ['trietest_secureTrie', true],
  ['hex_encoded_securetrie_test', true],
])('the vectors of %s give their roots through the store', async (file, hashesKeys) => {
  const store = await openStore();
  const bytesOf = (text) => text && (text.startsWith('0x') ? unhex(text) : Buffer.from(text));
  for (const [name, vector] of Object.entries(publicVectors(`ethereum-tests/${file}.json`))) {
    const changes = (Array.isArray(vector.in) ? vector.in : Object.entries(vector.in)).map((pair) =>
      pair.map(bytesOf),
    );
    expect(hex0x(await buildTrie(store, changes, { hashesKeys })), name).toBe(vector.root);
  }
});

describe('range proofs', () => {
  async function trieOf(store, count, seed) {
    const leaves = Array.from({ length: count }, (_, index) => ({
      key: seededBytes(32, `${seed} ${index}`),
      value: seededBytes(1 + (index % 40), index),
    }));
    const root = await buildTrie(
      store,
      leaves.map(({ key, value }) => [key, value]),
      { stepwise: false },
    );
    return {
      root,
      nodes: new StoredNodes(store),
      leaves: leaves.sort((one, other) => Buffer.compare(one.key, other.key)),
    };
  }

  test('page through any trie from any key, without a gap', async () => {
    const store = await openStore();
    const property = fc.asyncProperty(
      fc.oneof(fc.nat(4), fc.nat(80)),
      fc.integer({ min: 1, max: 30 }),
      fc.nat(),
      fc.boolean(),
      async (count, limit, seed, fromStart) => {
        const { root, nodes, leaves } = await trieOf(store, count, seed);
        const start = fromStart ? Buffer.alloc(32) : seededBytes(32, seed);
        const seen = [];
        for (let from = start; from; ) {
          const range = await proveRange(nodes, root, from, limit);
          seen.push(...range.leaves);
          from = await verifyRange(root, from, range);
        }
        expect(seen.map(({ key, value }) => hex(key) + hex(value))).toEqual(
          leaves.filter(({ key }) => key.compare(start) >= 0).map(({ key, value }) => hex(key) + hex(value)),
        );
      },
    );
    await fc.assert(property, { numRuns: 120 });
  });

  test.each([1, 2, 12])(
    'of %i leaves fail if one is left out, altered or added, or for another root',
    async (limit) => {
      const { root, nodes, leaves: all } = await trieOf(await openStore(), 60, 'tampered');
      const from = Buffer.concat([all[19].key.subarray(0, 31), Buffer.of(255)]);
      const { leaves, proof } = await proveRange(nodes, root, from, limit);
      const verdict = (changed, trusted = root) =>
        reasonOf(verifyRange(trusted, from, { leaves: changed, proof }));
      const invented = { key: from, value: Buffer.of(1) };
      expect(await verdict(leaves)).toBe('accepted');
      for (const changed of [
        leaves.slice(1),
        [],
        leaves.with(-1, { ...leaves.at(-1), value: Buffer.of(9, 9) }),
        [invented, ...leaves],
        [all[19], ...leaves],
      ]) {
        expect(await verdict(changed)).toBe('bad_proof');
      }
      expect(await verdict(leaves, seededBytes(32, 1))).toBe('bad_proof');
    },
  );

  test('a missing node is an error, never an absent key', async () => {
    const store = await openStore();
    const { root, leaves } = await trieOf(store, 60, 'holes');
    const rows = await collect(store.scan({ prefix: Buffer.alloc(0) }));
    await store.write(
      rows.filter(({ key }) => !key.subarray(1).equals(root)).map(({ key }) => ({ key, value: null })),
    );
    const nodes = new StoredNodes(store);
    expect(await reasonOf(openTrie(nodes, root, { hashesKeys: false }).get(leaves[0].key))).toBe(
      'state_pruned',
    );
    expect(await reasonOf(collect(leavesFrom(nodes, root, Buffer.alloc(32))))).toBe('state_pruned');
  });
});

test('a storage write that cannot read its trie fails, and does not end the process', async () => {
  const stored = new Map();
  const nodes = {
    get: async (hash) => stored.get(hash) ?? Promise.reject(new Error('The disk failed')),
    put: (hash, node) => stored.set(hash, node),
  };
  const [contract, slot] = [seededBytes(20, 'contract'), seededBytes(32, 'slot')];
  const first = new StateTrie(nodes, EMPTY_ROOT);
  await first.setNonce(contract, 1);
  await first.checkpoint();
  await first.write(contract, slot, 1n);
  await first.commit();
  const root = await first.root();

  const second = new StateTrie(nodes, root);
  await second.checkpoint();
  await second.write(contract, slot, 2n);
  await second.commit();
  stored.clear();
  await expect(second.root()).rejects.toThrow('The disk failed');
});
