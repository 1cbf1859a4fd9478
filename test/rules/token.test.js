import { Caches, MerkleStateManager } from '@ethereumjs/statemanager';
import { Address } from '@ethereumjs/util';
import { TypedDataEncoder } from 'ethers';
import { expect, test } from 'vitest';
import { startNats } from '../../harness/nats.js';
import { DATA_V2, realToken, tokenCall } from '../../harness/token.js';
import { isRefusal } from '../../src/base/refusal.ts';
import {
  CONTRACTS,
  chainIdOf,
  codeOfContract,
  ROLES,
  TOKEN_SLOTS,
  ZERO_ADDRESS,
} from '../../src/formats/ethereum/contracts.ts';
import { StateReader } from '../../src/formats/ethereum/state-proof.ts';
import { SigningKey } from '../../src/formats/keys/identity.ts';
import { StateTrie } from '../../src/projections/ledger/state-trie.ts';
import { NodeDraft } from '../../src/projections/ledger/trie-nodes.ts';
import { World } from '../../src/projections/ledger/world.ts';
import { decodeCall } from '../../src/rules/ledger/contract-calls.ts';
import { ethereumLogsOf } from '../../src/rules/ledger/contract-logs.ts';
import { dice, hex, hex0x, seededBytes, unhex } from '../support/data.js';
import { bareMember, newCluster } from '../support/members.js';

const OPERATIONS = 5000;
const MAX = 2n ** 256n - 1n;
const ORDER = 0xfffffffffffffffffffffffffffffffebaaedce6af48a03bbfd25e8cd0364141n;
const PERMIT = {
  Permit: ['owner address', 'spender address', 'value uint256', 'nonce uint256', 'deadline uint256'].map(
    (field) => ({ name: field.split(' ')[0], type: field.split(' ')[1] }),
  ),
};

test('5,000 random operations have the same outcome, logs and storage as on the DATAv2 bytecode', async ({
  annotate,
}) => {
  const { ledger, wallet } = await bareMember(newCluster(await startNats()));
  const chainId = chainIdOf(ledger.genesis);
  const stateManager = new MerkleStateManager({ caches: new Caches() });
  const real = await realToken({
    admin: wallet.address,
    balances: [[wallet.address, 10n ** 27n]],
    chainId,
    stateManager,
  });
  await stateManager.putCode(new Address(CONTRACTS.legacyToken), codeOfContract('legacyToken'));
  const nodes = new NodeDraft(ledger.nodes);
  const now = 1_800_000_000n;
  const entry = {
    index: ledger.size,
    ledgerIndex: ledger.size - 1,
    time: Number(now) * 1000 + 999,
    signer: wallet.address,
  };
  const world = new World(new StateTrie(nodes, ledger.stateRoot), ledger.cluster, entry, []);

  const random = dice('token');
  const keys = [wallet, ...[1, 2, 3, 4].map((seed) => new SigningKey(seededBytes(32, seed)))];
  const anyone = () => (random.below(14) === 0 ? ZERO_ADDRESS : random.of(keys).address);
  const role = () => random.of([ROLES.minter, ROLES.minter, ROLES.admin, ROLES.oracle]);
  // The wallet stays admin, or the rest of the run could only be refused.
  const roleOf = (account, wanted = role()) => [
    account.equals(wallet.address) && wanted === ROLES.admin ? ROLES.minter : wanted,
    account,
  ];
  const text = () => 'ä.'.repeat(random.of([0, 2, 10, 11, 40])) + 'x'.repeat(random.below(3));
  const near = async (slot) => {
    const held = await world.read('token', slot);
    return random.of([
      0n,
      1n,
      held / 3n,
      held / 7n,
      held / 50n,
      held,
      held + BigInt(held < MAX),
      BigInt(random.below(1e12)),
      MAX,
    ]);
  };
  const funds = (holder) => near(TOKEN_SLOTS.balance(holder));
  const spendable = (owner, spender) =>
    random.below(2) ? funds(owner) : near(TOKEN_SLOTS.allowance(owner, spender));

  async function permit() {
    const owner = random.of(keys);
    const nonce =
      (await world.read('token', TOKEN_SLOTS.permitNonce(owner.address))) + BigInt(random.below(8) === 0);
    const message = {
      owner: hex0x(owner.address),
      spender: hex0x(anyone()),
      value: await funds(owner.address),
      nonce,
      deadline: random.of([now - 1n, now, now, MAX, MAX]),
    };
    const domain = {
      name: 'Streamr',
      version: '1',
      chainId: chainId + BigInt(random.below(10) === 0),
      verifyingContract: hex0x(CONTRACTS.token),
    };
    const signature = owner.sign(unhex(TypedDataEncoder.hash(domain, PERMIT, message)));
    const [r, s, v] = [signature.subarray(0, 32), signature.subarray(32, 64), signature[64]];
    const mirrored = unhex((ORDER - BigInt(hex0x(s))).toString(16));
    const parts = random.of([
      ...new Array(7).fill([v, r, s]),
      [55 - v, r, mirrored],
      [v - 27, r, s],
      [v, Buffer.alloc(32), s],
    ]);
    return [message.owner, message.spender, message.value, message.deadline, ...parts];
  }

  const calls = {
    transfer: async (sender) => [anyone(), await funds(sender)],
    transferFrom: async (sender, from = anyone()) => [from, anyone(), await spendable(from, sender)],
    approve: async (sender) => [anyone(), await funds(sender)],
    increaseAllowance: async (sender) => [anyone(), await funds(sender)],
    decreaseAllowance: async (sender, spender = anyone()) => [spender, await spendable(sender, spender)],
    transferAndCall: async (sender) => [
      random.below(5) ? anyone() : random.of([CONTRACTS.token, CONTRACTS.legacyToken]),
      await funds(sender),
      seededBytes(random.below(70), 1),
    ],
    permit,
    mint: async () => [anyone(), random.of([BigInt(random.below(1e14)) * 10n ** 12n, 5n, MAX])],
    burn: async (sender) => [await funds(sender)],
    burnFrom: async (sender, from = anyone()) => [from, await spendable(from, sender)],
    grantRole: () => [role(), anyone()],
    revokeRole: () => roleOf(anyone()),
    renounceRole: (sender) => roleOf(random.below(2) ? sender : anyone()),
    setTokenInformation: () => [text(), text()],
  };
  const views = {
    balanceOf: () => [anyone()],
    allowance: () => [anyone(), anyone()],
    hasRole: () => [role(), anyone()],
    isMinter: () => [anyone()],
    nonces: () => [anyone()],
    getRoleAdmin: () => [role()],
    supportsInterface: () => [random.of(['0x01ffc9a7', '0x7965db0b', '0x36372b07'])],
    ...Object.fromEntries(
      [
        'name',
        'symbol',
        'decimals',
        'totalSupply',
        'DOMAIN_SEPARATOR',
        'MINTER_ROLE',
        'DEFAULT_ADMIN_ROLE',
      ].map((name) => [name, () => []]),
    ),
  };
  const functions = DATA_V2.fragments.filter(({ type }) => type === 'function').map(({ name }) => name);
  expect([...Object.keys(calls), ...Object.keys(views)].sort()).toEqual(functions.sort());

  async function onSkep(sender, data) {
    try {
      const { command, result } = decodeCall({ to: CONTRACTS.token, value: 0n, data });
      const run = command && (await world.run(sender, command));
      await run?.end(true);
      const logs = ethereumLogsOf(run?.effects ?? []).map(({ address, topics, data }) =>
        [address, ...topics, data].map(hex),
      );
      return { succeeded: true, output: hex0x(await result(world, sender)), logs };
    } catch (error) {
      if (!isRefusal(error)) throw error;
      return { succeeded: false, output: error.revertData, logs: [] };
    }
  }

  const outcomes = new Set();
  async function compare(name, argumentsOf) {
    const sender = random.of(keys).address;
    const whole = tokenCall(name, ...(await argumentsOf(sender)));
    const data = random.below(60) === 0 ? whole.subarray(0, random.below(whole.length)) : whole;
    const { exceptionError, returnValue, logs = [] } = await real.call(sender, data, now);
    const expected = {
      succeeded: !exceptionError,
      output: hex0x(returnValue),
      logs: logs.map(([address, topics, data]) => [address, ...topics, data].map(hex)),
    };
    expect(await onSkep(sender, data), `${name} ${hex(data)}`).toEqual(expected);
    outcomes.add(`${name} ${expected.succeeded}`).add(exceptionError ? expected.output : '');
  }

  for (let count = 1; count <= OPERATIONS; count++) {
    await compare(...random.of(Object.entries(calls)));
    if (count % 10 === 0) await compare(...random.of(Object.entries(views)));
    if (count % 25 > 0) continue;
    const { storageRoot } = await new StateReader(nodes, await world.trie.root()).account(CONTRACTS.token);
    await stateManager.flush();
    expect(hex(storageRoot)).toBe(
      hex((await stateManager.getAccount(new Address(CONTRACTS.token))).storageRoot),
    );
  }
  expect(
    Object.keys(calls)
      .flatMap((name) => [`${name} true`, `${name} false`])
      .filter((outcome) => !outcomes.has(outcome)),
  ).toEqual([]);
  await annotate(`${[...outcomes].filter((outcome) => outcome.startsWith('0x')).length} distinct reverts`);
});
