import { afterEach, expect, test, vi } from 'vitest';
import { Player } from '../../dist/actors/validator/incentives/player.js';
import { Swap } from '../../dist/actors/validator/incentives/swap.js';
import { keccak256, word } from '../../dist/base/bytes.js';
import { simulateManyIncentives } from '../simulation/incentives.js';

afterEach(() => vi.restoreAllMocks());

test('10 runs play rounds and pay cheques through crashes, and break no invariant', async () => {
  const totals = await simulateManyIncentives(10, 0);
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
  expect(totals['round claimed']).toBeGreaterThan(15);
});

test('it finds a player that keeps its nonces only in memory', async () => {
  const processes = [];
  vi.spyOn(Player.prototype, 'secret').mockImplementation(function (round, use) {
    if (!processes.includes(this)) processes.push(this);
    return keccak256(word(processes.indexOf(this)), word(round), Buffer.from(use));
  });
  await expect(simulateManyIncentives(20, 0)).rejects.toThrow('The game goes on after the faults');
});

test('it finds a creditor that acknowledges a cheque without recording it', async () => {
  vi.spyOn(Swap.prototype, 'receive').mockResolvedValue();
  await expect(simulateManyIncentives(20, 0)).rejects.toThrow('Every cheque arrives');
});
