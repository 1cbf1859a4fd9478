import { defineConfig } from 'vitest/config';
import { BaseSequencer } from 'vitest/node';

/** These need outside programs or minutes, and run with "npm run test:interop". */
const INTEROP = 'test/interop/**/*.test.js';

/** The files that take longest have the most processes. Started first, they do not hold up the end. */
class ClustersFirst extends BaseSequencer {
  async sort(files) {
    const rank = ({ moduleId }) =>
      ['/api/', '/cli/', '/node/', '/simulation/', '/cluster/'].findLastIndex((part) =>
        moduleId.includes(part),
      );
    return (await super.sort(files)).toSorted((one, other) => rank(other) - rank(one));
  }
}

export default defineConfig(({ mode }) => ({
  test: {
    include: mode === 'interop' ? [INTEROP, 'test/projections/state.test.js'] : ['test/**/*.test.js'],
    exclude: mode === 'interop' ? [] : [INTEROP],
    globalSetup: ['test/support/global-setup.js'],
    setupFiles: ['test/support/setup.js'],
    // These only end a test that hangs. On a busy virtual machine a sound one takes four times as long.
    testTimeout: 600_000,
    hookTimeout: 600_000,
    maxWorkers: 2,
    // Each file would otherwise load ethers, bee-js and the source anew.
    isolate: false,
    sequence: { sequencer: ClustersFirst },
    expect: { requireAssertions: true, poll: { timeout: 60_000, interval: 50 } },
  },
}));
