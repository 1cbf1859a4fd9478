#!/usr/bin/env node
import { existsSync } from 'node:fs';
import { requireSupportedNode } from './node-version.js';

const program = new URL('../dist/bundle/main.js', import.meta.url);

requireSupportedNode();
if (!existsSync(program)) {
  console.error('error: Skep is not built yet. Run "npm run build" in its folder.');
  process.exit(1);
}

// Old versions of Node cannot parse a top-level await. As with one, a command that never finishes is a failure.
process.once('beforeExit', () => {
  if (process.exitCode === undefined) process.exitCode = 1;
});
import(program)
  .then(({ main }) => main(process.argv))
  .then((exitCode) => {
    process.exitCode = exitCode;
  });
