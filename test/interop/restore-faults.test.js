import { expect, test } from 'vitest';
import { nodeAheadOfBackup } from '../support/backups.js';
import { kindsOf } from '../support/fault-sweep.js';
import { sweepRestore } from '../support/restore-sweep.js';

test('no failure of any disk operation of a restore loses a file', async () => {
  const failed = await sweepRestore(await nodeAheadOfBackup());
  expect(kindsOf(failed)).toEqual(['folder-sync', 'rename', 'sync', 'truncate', 'write']);
});
