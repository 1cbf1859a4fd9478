// Brings a checkout up to date: dependencies, compiled source, native hasher. Skips what is fresh.
import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { requireSupportedNode } from '../bin/node-version.js';

requireSupportedNode();
process.chdir(fileURLToPath(new URL('..', import.meta.url)));

function modifiedAt(path) {
  const stats = statSync(path);
  const children = stats.isDirectory() ? readdirSync(path).map((name) => modifiedAt(join(path, name))) : [];
  return Math.max(stats.mtimeMs, ...children);
}

const isStale = (output, ...inputs) =>
  !existsSync(output) || inputs.some((input) => modifiedAt(input) > modifiedAt(output));

function run(title, command) {
  console.error(`${title}…`);
  const { status } = spawnSync(command, { shell: true, stdio: ['ignore', 2, 2] });
  if (status !== 0) {
    console.error(`Set-up stopped because "${command}" failed. Fix the error above and try again.`);
    process.exit(1);
  }
}

if (isStale('node_modules/.package-lock.json', 'package-lock.json')) {
  run('Installing dependencies', 'npm ci --include=dev --ignore-scripts --no-audit --no-fund');
}
if (isStale('dist/.built', 'src', 'scripts', 'tsconfig.json', 'package-lock.json')) {
  rmSync('dist', { recursive: true, force: true });
  run('Compiling', 'npx tsc && node scripts/bundle.js');
  writeFileSync('dist/.built', '');
}
if (isStale('build/bmt.node', 'native')) run('Building the native hasher', 'node native/build.js');
