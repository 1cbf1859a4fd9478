import { Interface } from 'ethers';
import { beforeAll, describe, expect, test } from 'vitest';
import { fileWith } from '../../harness/cluster.js';
import { startNats } from '../../harness/nats.js';
import { keccak256 } from '../../src/base/bytes.ts';
import { collect } from '../../src/base/collections.ts';
import { CONTRACTS, ROLES, TOKEN_SLOTS } from '../../src/formats/ethereum/contracts.ts';
import { leavesFrom } from '../../src/formats/ethereum/trie.ts';
import { SigningKey } from '../../src/formats/keys/identity.ts';
import { batchIdOf } from '../../src/rules/ledger/batches.ts';
import { dice, hex, hex0x, reasonOf, seededBytes, unhex } from '../support/data.js';
import { bareMember, buyBatch, newCluster, skipAhead, transact } from '../support/members.js';

const HOUR = 3_600_000;
const PRICE = 24_000n;
const tenant = new SigningKey(seededBytes(32, 'tenant'));
const POSTAGE = new Interface([
  'function createBatch(address,uint256,uint8,uint8,bytes32,bool)',
  'function topUp(bytes32,uint256)',
  'function setPrice(uint256)',
]);

let nats;
beforeAll(async () => {
  nats = await startNats();
});

/** A block is an hour, and a batch must last two. */
function startMember() {
  const genesisFile = fileWith(
    `balances: {${hex(tenant.address)}: 5}\nlegacyBalances: {${hex(tenant.address)}: 3}\noracles: [${hex(tenant.address)}]`,
  );
  return bareMember(newCluster(nats, { blockTime: '1h', minimumValidity: '2', genesisFile }));
}

const balanceOf = ({ ledger }, holder, token = 'token') =>
  ledger.stateAt(ledger).storage(CONTRACTS[token], TOKEN_SLOTS.balance(holder));

async function expireDue(member) {
  const due = await member.ledger.dueBatchIds(member.messenger.bus.clock.now(), 100);
  for (const batchId of due) await member.ledgerRunner.submit(() => ({ type: 'BatchExpired', batchId }));
  return due;
}

test('a batch is topped up, diluted and repriced as in the PostageStamp contract', async () => {
  const member = await startMember();
  const { ledger } = member;
  const batchId = await buyBatch(member, { amountPerChunk: PRICE * 10n, depth: 20 });
  const boughtAt = ledger.size - 1;
  skipAhead(member, 3 * HOUR);

  await transact(member, { type: 'TopUp', batchId, amountPerChunk: PRICE * 2n + 1n }, tenant);
  expect(await balanceOf(member, tenant.address)).toBe(5n * 10n ** 18n - ((PRICE * 2n + 1n) << 20n));
  expect(await reasonOf(transact(member, { type: 'Dilute', batchId, depth: 21 }, tenant))).toBe(
    'not_permitted',
  );
  expect(await reasonOf(transact(member, { type: 'Dilute', batchId, depth: 20 }))).toBe('invalid_depth');
  expect(await reasonOf(transact(member, { type: 'Dilute', batchId, depth: 23 }))).toBe(
    'insufficient_amount',
  );
  await transact(member, { type: 'Dilute', batchId, depth: 22 });
  // Nine blocks and a unit were left. A quarter of that, rounded down, stands on top of three paid out.
  expect(await ledger.batch(batchId)).toMatchObject({
    depth: 22,
    normalisedBalance: PRICE * 3n + (PRICE * 9n) / 4n,
  });
  expect([(await ledger.batch(batchId, boughtAt)).depth, ledger.pricing.pot]).toEqual([
    20,
    (PRICE * 3n + 1n) << 20n,
  ]);

  expect(await reasonOf(transact(member, { type: 'SetPrice', price: 1n }))).toBe('not_permitted');
  expect(await reasonOf(transact(member, { type: 'SetPrice', price: 0n }, tenant))).toBe('invalid_amount');
  await transact(member, { type: 'SetPrice', price: PRICE / 4n }, tenant);
  skipAhead(member, 8 * HOUR);
  expect(await expireDue(member)).toEqual([]);
  skipAhead(member, HOUR);
  expect(await reasonOf(transact(member, { type: 'TopUp', batchId, amountPerChunk: PRICE }))).toBe(
    'batch_not_usable',
  );
  expect(await expireDue(member)).toEqual([batchId]);
  expect(ledger.pricing).toMatchObject({ paidChunks: 0n, pot: await balanceOf(member, CONTRACTS.postage) });
});

test('whatever happens to batches, the postage balance is the pot and what is left in them', async () => {
  const member = await startMember();
  const { ledger } = member;
  const random = dice('pot');
  const amount = () => ledger.pricing.price * BigInt(1 + random.below(30)) + BigInt(random.below(1000));
  const ids = [await buyBatch(member)];
  const steps = {
    buy: async () =>
      ids.push(await buyBatch(member, { amountPerChunk: amount(), depth: 17 + random.below(6) })),
    topUp: () => transact(member, { type: 'TopUp', batchId: random.of(ids), amountPerChunk: amount() }),
    dilute: () =>
      transact(member, { type: 'Dilute', batchId: random.of(ids.slice(-3)), depth: 18 + random.below(7) }),
    price: () => transact(member, { type: 'SetPrice', price: BigInt(10_000 + random.below(30_000)) }, tenant),
    wait: async () => skipAhead(member, random.below(6) * HOUR),
    expire: async () => (await expireDue(member)).length > 0 || Promise.reject({ reason: 'none due' }),
  };
  const succeeded = new Set();
  for (let count = 0; count < 250; count++) {
    const [name, step] = random.of(Object.entries(steps));
    if ((await reasonOf(step())) === 'accepted') succeeded.add(name);
    const { pot, payout, paidChunks } = ledger.pricing;
    const live = (await collect(ledger.batches())).filter(({ expired }) => !expired);
    const sum = (perChunk) =>
      live.reduce((total, batch) => total + (perChunk(batch) << BigInt(batch.depth)), 0n);
    expect([pot + sum(({ normalisedBalance }) => normalisedBalance - payout), paidChunks]).toEqual([
      await balanceOf(member, CONTRACTS.postage),
      sum(() => 1n),
    ]);
  }
  expect(succeeded).toEqual(new Set(Object.keys(steps)));
});

describe('transferAndCall', () => {
  const salt = seededBytes(32, 'salt');
  const cost = (PRICE * 5n) << 17n;
  const call = (name, ...args) => unhex(POSTAGE.encodeFunctionData(name, args));
  const create = (depth = 17, bucketDepth = 16) =>
    call('createBatch', hex0x(tenant.address), PRICE * 5n, depth, bucketDepth, salt, true);
  const send = (member, to, amount, data) =>
    reasonOf(transact(member, { type: 'TransferAndCall', to, amount, data }, tenant));

  test('buys and tops up a batch in one step', async () => {
    const member = await startMember();
    const batchId = batchIdOf(tenant.address, salt);
    expect([
      await send(member, CONTRACTS.postage, cost, create()),
      await send(member, CONTRACTS.postage, cost, call('topUp', batchId, PRICE * 5n)),
    ]).toEqual(['accepted', 'accepted']);
    expect(await member.ledger.batch(batchId)).toMatchObject({
      owner: tenant.address,
      normalisedBalance: PRICE * 10n,
    });
    expect(await balanceOf(member, CONTRACTS.postage)).toBe(2n * cost);
  });

  test("is undone by the receiver's refusal, which leaves no trace beside the commands in its entry", async () => {
    const [member, twin] = [await startMember(), await startMember()];
    const { postage, migrator } = CONTRACTS;
    const pay = (each) =>
      transact(each, { type: 'Transfer', token: 'token', to: seededBytes(20, 1), amount: 7n }, tenant);
    const outcomes = await Promise.all([
      reasonOf(pay(member)),
      send(member, postage, cost + 1n, create()),
      send(member, postage, cost, create(16)),
      send(member, postage, cost, create(17, 15)),
      send(member, postage, cost, call('setPrice', 1n)),
      send(member, postage, cost, Buffer.alloc(0)),
      send(member, migrator, cost, create()),
      reasonOf(pay(member)),
    ]);
    expect(outcomes).toEqual([
      'accepted',
      'receiver_refused',
      'invalid_depth',
      'invalid_depth',
      'receiver_refused',
      'receiver_refused',
      'receiver_refused',
      'accepted',
    ]);
    await Promise.all([pay(twin), pay(twin)]);
    const viewOf = async (each) => [
      (await each.ledger.stateAt(each.ledger).account(tenant.address)).nonce,
      (await each.ledger.stateAt(each.ledger).account(postage)).storageRoot.length,
      await balanceOf(each, tenant.address),
      await balanceOf(each, postage),
      await collect(each.ledger.batches()),
    ];
    expect(await viewOf(member)).toEqual(await viewOf(twin));
    // A member that replays the entry, and never saw the refused commands, reaches the same root.
    expect((await bareMember({ ...member.flags, dataDir: undefined })).ledger.size).toBe(
      member.ledger.size + 1,
    );
  });
});

test("the migrator's balance is always the unmigrated supply", async () => {
  const member = await startMember();
  const { ledger, wallet } = member;
  const token = 10n ** 18n;
  await transact(member, {
    type: 'GrantRole',
    contract: 'token',
    role: ROLES.minter,
    account: wallet.address,
  });
  const steps = [
    [{ type: 'Migrate', amount: token }, tenant, 'accepted'],
    [{ type: 'Migrate', amount: 0n }, tenant, 'invalid_amount'],
    [{ type: 'Migrate', amount: 2n * token + 1n }, tenant, 'out_of_funds'],
    [{ type: 'Transfer', token: 'legacyToken', to: wallet.address, amount: token }, tenant, 'accepted'],
    [{ type: 'Transfer', token: 'token', to: CONTRACTS.migrator, amount: 1n }, tenant, 'receiver_refused'],
    [{ type: 'Mint', to: CONTRACTS.migrator, amount: 1n }, wallet, 'receiver_refused'],
    [{ type: 'Migrate', amount: token }, wallet, 'accepted'],
    [{ type: 'Migrate', amount: token }, tenant, 'accepted'],
  ];
  for (const [command, key, outcome] of steps) {
    expect(await reasonOf(transact(member, command, key))).toBe(outcome);
    expect(await balanceOf(member, CONTRACTS.migrator)).toBe(
      await ledger.stateAt(ledger).storage(CONTRACTS.legacyToken, TOKEN_SLOTS.totalSupply),
    );
  }
  expect([await balanceOf(member, CONTRACTS.migrator), await balanceOf(member, tenant.address)]).toEqual([
    0n,
    7n * token,
  ]);
});

test('an account that is touched and empty does not stay in the trie', async () => {
  const member = await startMember();
  const { ledger } = member;
  const nobody = seededBytes(20, 'nobody');
  await transact(member, { type: 'Touch', account: nobody }, tenant);
  const keys = (await collect(leavesFrom(ledger.nodes, ledger.stateRoot, Buffer.alloc(32)))).map(({ key }) =>
    hex(key),
  );
  expect([tenant.address, nobody].map((address) => keys.includes(hex(keccak256(address))))).toEqual([
    true,
    false,
  ]);

  const { trie } = ledger.worldAt(await ledger.retainedBlock(), 0);
  await trie.setNonce(nobody, 0);
  expect(await trie.root()).not.toEqual(ledger.stateRoot);
  await trie.touch(nobody);
  expect(await trie.root()).toEqual(ledger.stateRoot);
});
