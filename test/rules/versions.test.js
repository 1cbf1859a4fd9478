import { beforeAll, expect, test } from 'vitest';
import { startNats } from '../../harness/nats.js';
import { decode, encode, uint } from '../../src/codec/codec.ts';
import { extensible, struct } from '../../src/codec/composite.ts';
import { SigningKey } from '../../src/formats/keys/identity.ts';
import { checkAnnouncements, rulesVersionAt, upgrade } from '../../src/rules/ledger/versions.ts';
import { hex, hex0x, seededBytes } from '../support/data.js';
import { bareMember, newCluster, transact } from '../support/members.js';

let nats;
beforeAll(async () => {
  nats = await startNats();
});

test('a new cluster starts on the newest rules, whoever its admin is, and no version comes twice or unknown', async () => {
  const admin = new SigningKey(seededBytes(32, 'admin'));
  const member = await bareMember(newCluster(nats, { admin: hex0x(admin.address) }));
  expect([member.ledger.rulesVersion, member.ledger.size]).toEqual([2, 2]);
  const refusalOf = (rulesVersion) =>
    transact(member, { type: 'Upgrade', rulesVersion }, admin).catch(({ message }) => message);
  expect([await refusalOf(1), await refusalOf(2), await refusalOf(3)]).toEqual([
    expect.stringContaining('1 is not the next'),
    expect.stringContaining('2 is not the next'),
    expect.stringContaining('Install a newer one'),
  ]);
});

test('once there is a member, only the admin upgrades', async () => {
  const [admin, wallet] = [seededBytes(20, 'admin'), seededBytes(20, 'wallet')];
  async function outcome(sender, members) {
    const effects = [];
    const state = { cluster: { admin, wallet }, members, read: async () => 0n };
    const execution = { state, sender, emit: async (effect) => void effects.push(effect) };
    return upgrade(execution, { rulesVersion: 2 }).then(
      () => effects,
      ({ reason }) => reason,
    );
  }
  const upgraded = [{ type: 'RulesUpgraded', rulesVersion: 2 }];
  expect([await outcome(admin, [{}]), await outcome(wallet, []), await outcome(wallet, [{}])]).toEqual([
    upgraded,
    upgraded,
    'not_permitted',
  ]);
});

test('an entry is judged by the rules of the ledger index that it cites', () => {
  expect([6, 7, 8, 9].map((index) => rulesVersionAt([7, 9], index))).toEqual([1, 2, 2, 3]);
});

test('the refusal of an upgrade names the members that are older or silent, and no other', () => {
  const members = [2, 1, null].map((rulesVersion) => ({
    overlay: seededBytes(32, String(rulesVersion)),
    rulesVersion,
  }));
  const [, older, silent] = members.map(({ overlay }) => hex(overlay));
  expect(checkAnnouncements(members, 2).message).toContain(
    `rules: ${older} knows only version 1, ${silent} is silent.`,
  );
  expect(checkAnnouncements(members.slice(0, 1), 2)).toBe(null);
});

test('a message between nodes may have fields that the reader does not know, or lack later ones', () => {
  const [strict, older, newer] = [
    struct({ one: uint }),
    extensible({ one: uint }),
    extensible({ one: uint }, { two: uint }),
  ];
  expect([
    decode(older, encode(newer, { one: 1, two: 2 }), 'message'),
    decode(newer, encode(newer, { one: 1, two: 2 }), 'message'),
    decode(newer, encode(strict, { one: 1 }), 'message'),
    decode(strict, encode(newer, { one: 1, two: null }), 'message'),
  ]).toEqual([{ one: 1 }, { one: 1, two: 2 }, { one: 1, two: null }, { one: 1 }]);
});
