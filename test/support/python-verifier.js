import { readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { scratchFolder } from '../../harness/cleanup.js';
import { run } from './tools.js';

/** The result runs examples/verify.py, and gives its JSON or throws. */
export async function installPythonVerifier() {
  const script = resolve('examples/verify.py');
  const python = join(scratchFolder(), 'bin', 'python');
  await run('python3', ['-m', 'venv', resolve(python, '../..')]);
  const needs = JSON.parse(/^# dependencies = (.*)$/m.exec(readFileSync(script, 'utf8'))[1]);
  await run(python, ['-m', 'pip', 'install', '--quiet', ...needs]);
  return async (...args) => JSON.parse(await run(python, [script, ...args]));
}
