// npm run simulate [-- RUNS FIRST_SEED]
import { simulateMany } from './simulate.js';

const [runs = 10_000, firstSeed = 0] = process.argv.slice(2).map(Number);
if (![runs, firstSeed].every(Number.isSafeInteger) || runs < 1) {
  console.error('Give the number of runs and the first seed, both as whole numbers.');
  process.exit(2);
}
console.table(await simulateMany(runs, firstSeed));
console.log(`${runs} runs from seed ${firstSeed} on broke no invariant.`);
