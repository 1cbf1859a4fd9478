import { beforeAll, expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { fileWith } from '../../harness/cluster.js';
import { startNats } from '../../harness/nats.js';
import { collect } from '../../src/base/collections.ts';
import { COLLECTOR } from '../../src/cluster/protocol/endpoints.ts';
import { signCommand } from '../../src/events/commands.ts';
import { CONTRACTS, TOKEN_SLOTS } from '../../src/formats/ethereum/contracts.ts';
import { StateReader } from '../../src/formats/ethereum/state-proof.ts';
import { decodeAccount, EMPTY_ROOT, leavesFrom, openTrie } from '../../src/formats/ethereum/trie.ts';
import { SigningKey } from '../../src/formats/keys/identity.ts';
import { LEDGER_SPACES } from '../../src/projections/ledger/rows.ts';
import { NodeDraft, StoredNodes } from '../../src/projections/ledger/trie-nodes.ts';
import { dice, hex, reasonOf, seededBytes } from '../support/data.js';
import { bareMember, buyBatch, newCluster, runningMember, transact } from '../support/members.js';

let nats;
beforeAll(async () => {
  nats = await startNats();
});

const keysFor = (count) =>
  Array.from({ length: count }, (_, seed) => new SigningKey(seededBytes(32, `account ${seed}`)));
const genesisFor = (keys) =>
  fileWith(JSON.stringify({ balances: Object.fromEntries(keys.map(({ address }) => [hex(address), '1'])) }));
const pay = (to, amount) => ({ type: 'Transfer', token: 'token', to, amount });

/** Reads past the cache, so that a node which was swept shows. */
const storedState = ({ ledger }, root) => new StateReader(new StoredNodes(ledger.store), root);
const trieBytes = async ({ ledger }) =>
  (await collect(ledger.store.scan({ prefix: Buffer.of(LEDGER_SPACES.trieNode) }))).reduce(
    (sum, { key, value }) => sum + key.length + value.length,
    0,
  );

/** Builds each root anew from its leaves, and returns the bytes that all of them take together. */
async function freshlyBuiltBytes(member, roots) {
  const source = new StoredNodes(member.ledger.store);
  const rows = new Map();
  const built = new Set([hex(EMPTY_ROOT)]);
  async function rebuild(root) {
    const leaves = await collect(leavesFrom(source, root, Buffer.alloc(32)));
    const nodes = new NodeDraft(new StoredNodes({ get: () => null }));
    const trie = openTrie(nodes, EMPTY_ROOT, { hashesKeys: false });
    for (const { key, value } of leaves) await trie.put(key, value);
    expect(hex(trie.root())).toBe(hex(root));
    for (const { key, value } of nodes.rowsUnder(root, 'single trie'))
      rows.set(hex(key), key.length + value.length);
    built.add(hex(root));
    return leaves;
  }
  for (const root of roots) {
    for (const { storageRoot } of (await rebuild(root)).map(({ value }) => decodeAccount(value))) {
      if (!built.has(hex(storageRoot))) await rebuild(storageRoot);
    }
  }
  return [...rows.values()].reduce((sum, size) => sum + size);
}

/** All of them take a fifth of the time that the checks of a commit may. */
const THOUSANDS = import.meta.env.MODE === 'interop' ? 50 : 12;

test(`after ${THOUSANDS},000 transfers among 1,000 accounts the pruned trie is small, its roots prove, and a synced node agrees`, async ({
  annotate,
}) => {
  const keys = keysFor(1000);
  const flags = newCluster(nats, { retainRoots: '8', genesisFile: genesisFor(keys) });
  const { services: member } = await runningMember(flags);
  const { ledger, ledgerRunner } = member;
  const random = dice('transfers');
  for (let nonce = 0; nonce < THOUSANDS; nonce++) {
    const signed = keys.map((key) =>
      signCommand(ledger.genesis, nonce, pay(random.of(keys).address, BigInt(1 + random.below(1000))), key),
    );
    await Promise.all(signed.map((cause) => ledgerRunner.submit((draft) => draft.decide(cause))));
  }
  // The collector has been pruning all along, beside the writes.
  await expect.poll(() => ledger.pruner.oldest).toBeGreaterThan(0);
  await member.messenger.ask(COLLECTOR.prune, {});
  const { oldest } = await member.messenger.ask(COLLECTOR.prune, {});
  expect([oldest, await reasonOf(ledger.retainedBlock(oldest - 1))]).toEqual([
    ledger.size - 8,
    'state_pruned',
  ]);

  const roots = [];
  for (let index = oldest; index < ledger.size; index++) {
    const { stateRoot } = await ledger.retainedBlock(index);
    const slot = TOKEN_SLOTS.balance(random.of(keys).address);
    const proof = await storedState(member, stateRoot).prove(CONTRACTS.token, [slot]);
    expect(
      await (await StateReader.fromProofs(stateRoot, [proof])).storage(CONTRACTS.token, slot),
    ).toBeGreaterThan(0n);
    roots.push(stateRoot);
  }
  const ratio = (await trieBytes(member)) / (await freshlyBuiltBytes(member, roots));
  expect(ratio).toBeLessThanOrEqual(3);
  await annotate(`pruned trie: ${ratio.toFixed(3)} of a fresh one, after ${ledger.size} entries`);

  const synced = await bareMember({ ...flags, stateSync: true });
  await ledgerRunner.sync();
  expect([synced.ledger.stateRoot, await synced.ledger.chain.firstBlock()]).toEqual([
    ledger.stateRoot,
    ledger.size - 2,
  ]);
});

test('a node that was dead when the sweep began, and is written again during it, stays', async () => {
  const member = await bareMember(newCluster(nats));
  const { ledger, ledgerRunner } = member;
  const spender = seededBytes(20, 'spender');
  const approve = (amount) => transact(member, { type: 'Approve', token: 'token', spender, amount });
  for (const amount of [1n, 2n]) await approve(amount);

  let turns = 0;
  const inTurn = async (work) => {
    // After the marking, and before the first deletion, the storage goes back to an earlier root.
    if (++turns === 2) await approve(1n);
    return ledgerRunner.inTurn(work);
  };
  const { removedNodes } = await ledger.pruner.prune(ledger, {
    retainedRoots: 1,
    now: 0,
    inTurn,
    signal: new AbortController().signal,
  });
  expect(removedNodes).toBeGreaterThan(0);
  expect(
    await storedState(member, ledger.stateRoot).storage(
      CONTRACTS.token,
      TOKEN_SLOTS.allowance(member.wallet.address, spender),
    ),
  ).toBe(1n);
});

test('with --retain-roots all, every state stays readable', async () => {
  const { services: member } = await runningMember(newCluster(nats, { retainRoots: 'all' }));
  const holder = seededBytes(20, 'holder');
  for (const amount of [1n, 2n, 3n]) await transact(member, pay(holder, amount));
  expect(await member.messenger.ask(COLLECTOR.prune, {})).toMatchObject({ oldest: 0, removedNodes: 0 });
  const balances = [];
  for (let index = 0; index < member.ledger.size; index++) {
    balances.push(
      await storedState(member, (await member.ledger.retainedBlock(index)).stateRoot).storage(
        CONTRACTS.token,
        TOKEN_SLOTS.balance(holder),
      ),
    );
  }
  expect(balances).toEqual([0n, 0n, 1n, 3n, 6n]);
});

/** Has the member answer range requests through `intercept`. */
function interceptRanges({ services: { ledger } }, intercept) {
  const { retain } = ledger.pruner;
  let count = 0;
  ledger.pruner.retain = (root, now, options) => {
    if (options.renewsOnly) intercept(++count);
    retain.call(ledger.pruner, root, now, options);
  };
  return () => count;
}

test('a state-synced node reaches the root of one that replayed, resumes when interrupted, and then does all that a member does', async () => {
  const keys = keysFor(1000);
  const flags = newCluster(nats, { retainRoots: '1', genesisFile: genesisFor(keys) });
  const source = await runningMember(flags);
  const batchId = await buyBatch(source.services, { depth: 20, amountPerChunk: 10n ** 10n });
  await source.publish({ kind: 'file', source: [Buffer.from('before')], batchId, deferred: false });
  await transact(source.services, { type: 'Dilute', batchId, depth: 21 });

  // The accounts and the first of two ranges of token storage arrive. Then the node is stopped.
  const joining = { ...flags, stateSync: true, dataDir: scratchFolder() };
  const stop = new AbortController();
  const rangesServed = interceptRanges(source, (count) => count === 2 && stop.abort(new Error('stopped')));
  await expect(bareMember(joining, stop.signal).then(() => 'started')).rejects.toThrow('stopped');

  // Meanwhile the cluster moves on and prunes, but holds the root that is being synced.
  await transact(source.services, pay(keys[0].address, 5n));
  await source.services.messenger.ask(COLLECTOR.prune, {});
  const synced = await runningMember(joining);
  expect(rangesServed()).toBe(12);

  const replayed = await bareMember(flags);
  await synced.services.ledgerRunner.sync();
  const { ledger } = synced.services;
  expect([await ledger.chain.firstBlock(), await replayed.ledger.chain.firstBlock()]).toEqual([3, 0]);
  expect([ledger.stateRoot, ledger.roster.all, await collect(ledger.batches())]).toEqual([
    replayed.ledger.stateRoot,
    replayed.ledger.roster.all,
    await collect(replayed.ledger.batches()),
  ]);

  // It judges a stamps log whose entries are older than its first state.
  await synced.services.logs.shards[0].runner.sync();
  expect((await synced.services.logs.shards[0].state.usageOf(batchId)).slots).toBe(1);
});

test('a member that sends a false range is not believed, and the ledger is replayed instead', async () => {
  const flags = newCluster(nats);
  const { services } = await runningMember(flags);
  const get = services.ledger.nodes.get.bind(services.ledger.nodes);
  const supplyLeaf = Buffer.from((10n ** 27n).toString(16).padStart(24, '0'), 'hex');
  services.ledger.nodes.get = async (hash) => {
    const node = Buffer.from(await get(hash));
    if (node.includes(supplyLeaf)) node[node.length - 1]++;
    return node;
  };
  const joined = await bareMember({ ...flags, stateSync: true });
  services.ledger.nodes.get = get;
  expect([await joined.ledger.chain.firstBlock(), joined.ledger.size]).toEqual([0, 3]);
});
