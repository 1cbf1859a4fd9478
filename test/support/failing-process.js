import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratchFolder } from '../../harness/cleanup.js';

const PRELOAD = new URL('./failing-disk-preload.js', import.meta.url);

/**
 * A `FailingDisk` with this plan for a child process. Pass `spawnOptions` to `skep` or `NodeProcess.start`.
 * When the child exits, or `cutPower` kills it, all that it has not synced is thrown away.
 */
export function failingProcess(plan) {
  const reportFile = join(scratchFolder(), 'report.json');
  const env = { NODE_OPTIONS: `--import=${PRELOAD}`, FAILING_DISK: JSON.stringify({ ...plan, reportFile }) };
  return {
    spawnOptions: { env },
    /** `{operations, failed}`, as of the failure while the child runs, and complete once it has ended. */
    report: () =>
      existsSync(reportFile)
        ? JSON.parse(readFileSync(reportFile, 'utf8'))
        : { operations: [], failed: null },
    cutPower: (child) => child.kill('SIGUSR2'),
  };
}
