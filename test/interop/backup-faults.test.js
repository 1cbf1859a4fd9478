import { beforeAll, expect, test } from 'vitest';
import { NodeProcess } from '../../harness/node.js';
import { exportCluster } from '../../src/audit/export.ts';
import { ExportFolder } from '../../src/audit/export-folder.ts';
import { collect } from '../../src/base/collections.ts';
import { copyOf, nodeAheadOfBackup } from '../support/backups.js';
import { kindsOf, sweepFaults } from '../support/fault-sweep.js';
import { clientOf } from '../support/messages.js';
import { sweepRestore } from '../support/restore-sweep.js';

let history;
beforeAll(async () => {
  history = await nodeAheadOfBackup();
});

/** Reads every entry and frame, which checks their checksums. */
async function sizeOf(path) {
  const folder = await ExportFolder.open(path);
  let entries = 0;
  for (const { name, messages } of folder.index.manifest.logs)
    entries += (await collect(folder.logs.read(name, 0, messages))).length;
  return { entries, chunks: (await collect(folder.asSource().exported.frames())).flat().length };
}

test('no failure of any disk operation of an export damages the earlier one, or passes for success', async () => {
  const client = clientOf(await NodeProcess.start({ 'data-dir': copyOf(history.dataDir) }));
  const update = (path) => exportCluster(client, path, { chunks: true, onProgress: () => {} });
  const before = await sizeOf(history.backup);
  const failed = await sweepFaults({
    prepare: () => ({ under: copyOf(history.backup) }),
    work: ({ under }) => update(under),
    async check({ under }, outcome) {
      if (outcome instanceof Error) {
        expect(outcome.name).toBe('Refusal');
        expect((await sizeOf(under)).entries).toBeGreaterThanOrEqual(before.entries);
      }
      const { entries } = outcome instanceof Error ? await update(under) : outcome;
      expect(await sizeOf(under)).toEqual({ entries, chunks: 12 });
    },
  });
  expect(kindsOf(failed)).toEqual(['folder-sync', 'rename', 'sync', 'write']);
});

test('two exports never write to one folder at once', async () => {
  const folder = copyOf(history.backup);
  const extend = (write) => ExportFolder.extend(folder, () => {}, write);
  await expect(extend(() => extend(async () => {}))).rejects.toThrow('Another export is writing');
});

// test/interop/restore-faults.test.js also fails the folder syncs, and shortens the writes.
test('no failed write, sync or rename of a restore loses a file', async () => {
  const selects = ({ at, fault }, operations) =>
    fault === 'EIO' && !operations[at - 1].startsWith('folder-sync');
  expect(kindsOf(await sweepRestore(history, selects))).toEqual(['rename', 'sync', 'truncate', 'write']);
});
