import { beforeAll, describe, expect, test } from 'vitest';
import { startNats } from '../../harness/nats.js';
import { proposeAs } from '../../src/cluster/proposals.ts';
import { signCommand } from '../../src/events/commands.ts';
import { SigningKey } from '../../src/formats/keys/identity.ts';
import { hex, reasonOf, seededBytes } from '../support/data.js';
import {
  bareMember,
  buyBatch,
  createBatchCommand,
  newCluster,
  skipAhead,
  transact,
} from '../support/members.js';

const MINIMUM = 24_000n * 17_280n;
const tenant = new SigningKey(seededBytes(32, 'tenant'));

let nats;
beforeAll(async () => {
  nats = await startNats();
});

describe('buying a batch', () => {
  let member;
  beforeAll(async () => {
    member = await bareMember(newCluster(nats));
  });

  test.each([
    [{ depth: 17, amountPerChunk: MINIMUM }, 'accepted'],
    [{ depth: 16 }, 'invalid_depth'],
    [{ depth: 47 }, 'accepted'],
    [{ depth: 48 }, 'invalid_depth'],
    [{ amountPerChunk: MINIMUM - 1n }, 'insufficient_amount'],
    [{ amountPerChunk: 2n ** 255n }, 'out_of_funds'],
    [{ owner: Buffer.alloc(20) }, 'zero_address'],
  ])('%o is %s', async (changes, outcome) => {
    const before = member.ledger.stateRoot;
    expect(await reasonOf(buyBatch(member, changes))).toBe(outcome);
    expect(member.ledger.stateRoot.equals(before)).toBe(outcome !== 'accepted');
  });

  test('applies a repeated command once', async () => {
    const command = createBatchCommand(member.wallet.address);
    const { cause } = await transact(member, command);
    expect(await reasonOf(member.ledgerRunner.submit((draft) => draft.decide(cause)))).toBe('nonce_too_low');
    expect(await reasonOf(transact(member, command))).toBe('batch_exists');
  });

  test('does not charge the wallet for a command signed for another cluster', async () => {
    const foreign = signCommand(
      seededBytes(32, 'other'),
      0,
      createBatchCommand(tenant.address),
      member.wallet,
    );
    expect(await reasonOf(member.ledgerRunner.submit((draft) => draft.decide(foreign)))).toBe('out_of_funds');
  });

  test('cannot be recorded with other terms than its command gives', async () => {
    const cheaper = async (draft) => {
      const event = await proposeAs(member.wallet, draft, createBatchCommand(tenant.address));
      return { ...event, effects: event.effects.with(0, { ...event.effects[0], amount: 1n }) };
    };
    await expect(member.ledgerRunner.submit(cheaper)).rejects.toThrow('does not follow from its command');
  });
});

test('a batch expires when the payout reaches its balance, and earlier entries still see it alive', async () => {
  const member = await bareMember(newCluster(nats, { blockTime: '1h', minimumValidity: '1' }));
  const batchId = await buyBatch(member, { amountPerChunk: 24_000n * 3n });
  const boughtAt = member.ledger.size - 1;
  const expire = () => reasonOf(member.ledgerRunner.submit(() => ({ type: 'BatchExpired', batchId })));
  const due = () => member.ledger.dueBatchIds(member.messenger.bus.clock.now(), 10);

  skipAhead(member, 2.9 * 3_600_000);
  expect([await due(), await expire()]).toEqual([[], 'rule_broken']);
  skipAhead(member, 0.1 * 3_600_000);
  expect([await due(), await expire(), await expire(), await due()]).toEqual([
    [batchId],
    'accepted',
    'rule_broken',
    [],
  ]);
  expect(await member.ledger.batch(batchId)).toMatchObject({ expired: true });
  expect(await member.ledger.batch(batchId, boughtAt)).toMatchObject({ expired: false });
  expect(await member.ledger.batch(batchId, boughtAt - 1)).toBeNull();
});

describe('membership', () => {
  test('takes the cluster key to join, and the admin to remove', async () => {
    const flags = newCluster(nats, { admin: hex(tenant.address) });
    const [first, second] = [await bareMember(flags), await bareMember(flags)];
    const { overlay } = second.peers;
    const join = {
      type: 'Join',
      signer: tenant.address,
      overlayNonce: seededBytes(32, 1),
      light: false,
      checkpointKey: seededBytes(32, 2),
    };
    expect(await reasonOf(transact(first, join, tenant))).toBe('not_permitted');
    expect(await reasonOf(transact(first, { type: 'Remove', overlay }))).toBe('not_permitted');
    expect(await reasonOf(transact(first, { type: 'Remove', overlay }, second.nodeKey))).toBe(
      'not_permitted',
    );
    expect(await reasonOf(transact(first, { type: 'Remove', overlay }, tenant))).toBe('accepted');
    await expect(buyBatch(second)).rejects.toThrow('no longer a member');
    await expect(transact(first, { type: 'Drain', overlay: first.peers.overlay }, tenant)).rejects.toThrow(
      'the last member',
    );
  });

  test('finds a member absent only if another can take its place, and only itself says that it is back', async () => {
    const flags = newCluster(nats, { replicas: '2' });
    const [first, second] = [await bareMember(flags), await bareMember(flags)];
    const say = (member, type) =>
      reasonOf(member.ledgerRunner.submit(() => ({ type, overlay: second.peers.overlay })));
    expect(await say(first, 'MemberAbsent')).toBe('rule_broken');
    await bareMember(flags);
    expect([
      await say(first, 'MemberAbsent'),
      await say(first, 'MemberReturned'),
      await say(second, 'MemberLeft'),
    ]).toEqual(['accepted', 'rule_broken', 'rule_broken']);
    expect(await say(second, 'MemberReturned')).toBe('accepted');
  });
});
