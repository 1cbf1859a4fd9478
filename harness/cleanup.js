import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const steps = [];

export function onCleanup(step) {
  steps.push(step);
}

/** Returns a function that undoes everything set up from now on, in reverse order. */
export function cleanupScope() {
  const mark = steps.length;
  return async () => {
    for (const step of steps.splice(mark).reverse()) await step();
  };
}

/** Runs a script, and cleans up after it also on Ctrl-C. */
export async function withCleanup(script) {
  const cleanUp = cleanupScope();
  const interrupt = () => cleanUp().finally(() => process.exit(130));
  process.once('SIGINT', interrupt);
  try {
    return await script();
  } finally {
    await cleanUp();
    process.off('SIGINT', interrupt);
  }
}

export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'skep-'));
  onCleanup(() => rmSync(folder, { recursive: true, force: true, maxRetries: 5 }));
  return folder;
}
