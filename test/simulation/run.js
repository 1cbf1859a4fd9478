// npm run simulate [-- RUNS FIRST_SEED]
import { simulateMany } from './simulate.js';

const [runs = 10_000, firstSeed = 0] = process.argv.slice(2).map(Number);
if (![runs, firstSeed].every(Number.isSafeInteger) || runs < 1) {
  console.error('Give the number of runs and the first seed, both as whole numbers.');
  process.exit(2);
}
// What no run waits for would otherwise fail without its seed.
let seed = firstSeed;
process.on('uncaughtExceptionMonitor', () => console.error(`The last seed was ${seed}.`));
console.table(await simulateMany(runs, firstSeed, () => seed++));
console.log(`${runs} runs from seed ${firstSeed} on broke no invariant.`);
