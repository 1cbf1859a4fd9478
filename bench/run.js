// npm run bench [-- NAME…]. Every figure stands beside a baseline from the same run.

import { cpus } from 'node:os';
import { table } from '../dist/cli/output.js';
import { withCleanup } from '../harness/cleanup.js';
import { catchUp, collection } from './cluster.js';
import { tokens } from './tokens.js';
import { memory, transfer } from './transfer.js';

const BENCHMARKS = { transfer, memory, tokens, 'catch-up': catchUp, collection };

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(BENCHMARKS);
if (!names.every((name) => Object.hasOwn(BENCHMARKS, name))) {
  console.error(`Choose from: ${Object.keys(BENCHMARKS).join(', ')}.`);
  process.exit(2);
}

const results = [];
for (const name of names) {
  console.error(`Running ${name}…`);
  results.push(...(await withCleanup(BENCHMARKS[name])));
}

const rows = results.map(({ work, figure, baseline, ratio, target, met }) => [
  work,
  figure,
  baseline,
  ratio,
  target,
  met === false ? 'MISSED' : '',
]);
console.log(`\n${cpus().length} cores of ${cpus()[0].model}, Node ${process.version}\n`);
console.log(table([['WORK', 'SKEP', 'BASELINE', 'RATIO', 'TARGET', ''], ...rows]));
process.exitCode = results.some(({ met }) => met === false) ? 1 : 0;
