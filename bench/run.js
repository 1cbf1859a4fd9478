// npm run bench [-- NAME…]. Every figure stands beside a baseline from the same run.

import { cpus } from 'node:os';
import { table } from '../dist/cli/terminal/output.js';
import { withCleanup } from '../harness/cleanup.js';
import { catchUp, collection, threeNodes } from './cluster.js';
import { encryption } from './encryption.js';
import { audit, scale } from './growth.js';
import { watchSteal } from './measure.js';
import { messages } from './messages.js';
import { redundancy } from './redundancy.js';
import { rounds } from './rounds.js';
import { s3, s3Memory } from './s3.js';
import { placement, work } from './sizing.js';
import { tokens } from './tokens.js';
import { overload, smallUploads, transfer } from './transfer.js';
import { listing, objects } from './vaults.js';
import { hangingWitness } from './witnesses.js';

const BENCHMARKS = {
  transfer,
  redundancy,
  small: smallUploads,
  objects,
  listing,
  s3,
  's3-memory': s3Memory,
  witness: hangingWitness,
  'three-nodes': threeNodes,
  messages,
  encryption,
  tokens,
  'catch-up': catchUp,
  collection,
  audit,
  scale,
  rounds,
  overload,
  work,
  placement,
};

const STEAL_MAX = 0.05;

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(BENCHMARKS);
if (!names.every((name) => Object.hasOwn(BENCHMARKS, name))) {
  console.error(`Choose from: ${Object.keys(BENCHMARKS).join(', ')}.`);
  process.exit(2);
}

if (process.platform !== 'linux') {
  console.error('The benchmarks read memory and processor time from /proc, so they need Linux.');
  process.exit(2);
}

const results = [];
for (const name of names) {
  console.error(`Running ${name}…`);
  const stolen = watchSteal();
  const found = await withCleanup(BENCHMARKS[name]);
  if (stolen() > STEAL_MAX)
    console.error(
      `  The host kept ${(stolen() * 100).toFixed(0)}% of the processors' time, so run this one again.`,
    );
  for (const { work, figure, baseline, ratio } of found)
    console.error(`  ${work}: ${figure}; ${baseline}; ${ratio}`);
  results.push(...found);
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
