import { defineConfig } from 'vitest/config';

/** These need Go, Chromium or minutes, and run with "npm run test:interop". */
const INTEROP = 'test/interop/**/*.test.js';

export default defineConfig(({ mode }) => ({
  test: {
    include: [mode === 'interop' ? INTEROP : 'test/**/*.test.js'],
    exclude: mode === 'interop' ? [] : [INTEROP],
    globalSetup: ['test/support/global-setup.js'],
    setupFiles: ['test/support/setup.js'],
    testTimeout: mode === 'interop' ? 600_000 : 120_000,
    hookTimeout: mode === 'interop' ? 600_000 : 120_000,
    maxWorkers: 2,
    expect: { requireAssertions: true, poll: { timeout: 60_000, interval: 50 } },
  },
}));
