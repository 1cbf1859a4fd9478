import { defineConfig } from 'vitest/config';
import { BaseSequencer } from 'vitest/node';

/** These need Go, Chromium or minutes, and run with "npm run test:interop". */
const INTEROP = 'test/interop/**/*.test.js';

/** The files that take longest have the most processes. Started first, they do not hold up the end. */
class ClustersFirst extends BaseSequencer {
  async sort(files) {
    const rank = ({ moduleId }) =>
      ['/unit/', '/logs/', '/node/', '/simulation/', '/cluster/', '/faults.'].findLastIndex((part) =>
        moduleId.includes(part),
      );
    return (await super.sort(files)).toSorted((one, other) => rank(other) - rank(one));
  }
}

export default defineConfig(({ mode }) => ({
  test: {
    include: mode === 'interop' ? [INTEROP, 'test/logs/state.test.js'] : ['test/**/*.test.js'],
    exclude: mode === 'interop' ? [] : [INTEROP],
    globalSetup: ['test/support/global-setup.js'],
    setupFiles: ['test/support/setup.js'],
    testTimeout: mode === 'interop' ? 600_000 : 120_000,
    hookTimeout: mode === 'interop' ? 600_000 : 120_000,
    maxWorkers: 2,
    // Loading ethers, bee-js and the source anew for each file would add half a minute.
    isolate: false,
    sequence: { sequencer: ClustersFirst },
    expect: { requireAssertions: true, poll: { timeout: 60_000, interval: 50 } },
  },
}));
