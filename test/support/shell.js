import { SKEP } from '../../harness/node.js';
import { Child } from '../../harness/processes.js';

/** Runs a line of shell in which `skep` is the built command and "$@" are these arguments. */
export async function inShell(script, args = [], options = {}) {
  const child = new Child('sh', ['-c', `skep() { exec "$NODE" "$SKEP" "$@"; }; ${script}`, 'sh', ...args], {
    ...options,
    env: { ...options.env, NODE: process.execPath, SKEP },
  });
  const code = await child.exited;
  return { code, stdout: child.stdout, stderr: child.stderr };
}

/** Runs the built command with these bytes on its standard input. */
export async function withInput(input, args) {
  const child = new Child(process.execPath, [SKEP, ...args]);
  // A command that refuses its input need not read all of it.
  child.process.stdin.on('error', () => {}).end(input);
  const code = await child.exited;
  return { code, stdout: child.stdout, stderr: child.stderr };
}
