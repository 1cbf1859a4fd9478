import { expect, test } from 'vitest';
import { simulateMany } from '../simulation/simulate.js';

test('600 further runs of the simulation meet the rare changes too, and break no invariant', async () => {
  const totals = Object.entries(await simulateMany(600, 120));
  expect([totals.length, totals.filter(([, count]) => count < 10)]).toEqual([37, []]);
});
