// npm run simulate [-- RUNS FIRST_SEED]
import { simulateManyIncentives } from './incentives.js';
import { simulateMany } from './simulate.js';

const [runs = 10_000, firstSeed = 0] = process.argv.slice(2).map(Number);
if (![runs, firstSeed].every(Number.isSafeInteger) || runs < 1) {
  console.error('Give the number of runs and the first seed, both as whole numbers.');
  process.exit(2);
}
let lastSeed;
// What no run waits for would otherwise fail without its seed.
process.on('uncaughtExceptionMonitor', () => console.error(`The last seed was ${lastSeed}.`));
console.table(
  await simulateMany(runs, firstSeed, (seed) => {
    lastSeed = seed;
    if (seed > firstSeed && seed % 500 === 0) console.error(`The seeds before ${seed} passed.`);
  }),
);
// A run with rounds and cheques takes far longer, so there is one for each hundred of the others.
console.table(await simulateManyIncentives(Math.ceil(runs / 100), firstSeed));
console.log(`${runs} runs from seed ${firstSeed} on broke no invariant.`);
