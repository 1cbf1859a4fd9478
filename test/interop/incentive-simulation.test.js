import { afterEach, expect, test, vi } from 'vitest';
import { Player } from '../../dist/actors/validator/incentives/player.js';
import { Swap } from '../../dist/actors/validator/incentives/swap.js';
import { keccak256, word } from '../../dist/base/bytes.js';
import { simulateManyIncentives } from '../simulation/incentives.js';

afterEach(() => vi.restoreAllMocks());

test('20 runs play rounds and pay cheques through crashes, and break no invariant', async () => {
  const totals = await simulateManyIncentives(20, 0);
  const expected = [
    'round claimed',
    'missed reveal',
    'ChequeIssued',
    'AllowanceGiven',
    'chequebook that paid',
    'crash',
    'crash between steps',
  ];
  expect(expected.filter((name) => !totals[name])).toEqual([]);
  // Each run ends with one round that has no faults.
  expect(totals['round claimed']).toBeGreaterThan(30);
});

test('it finds a player that keeps its nonces only in memory', async () => {
  const processes = [];
  vi.spyOn(Player.prototype, 'secret').mockImplementation(function (round, use) {
    if (!processes.includes(this)) processes.push(this);
    return keccak256(word(processes.indexOf(this)), word(round), Buffer.from(use));
  });
  await expect(simulateManyIncentives(20, 0)).rejects.toThrow('The game goes on after the faults');
});

test('it finds a cheque that is not sent again', async () => {
  const { issue } = Swap.prototype;
  vi.spyOn(Swap.prototype, 'issue').mockImplementation(async function (member) {
    await issue.call(this, member);
    this.delivered.get = () => 2n ** 200n;
  });
  await expect(simulateManyIncentives(60, 0)).rejects.toThrow('Every cheque arrives');
});
