import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { mkdir, open, rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { onCleanup, scratchFolder } from '../../harness/cleanup.js';
import { Child } from '../../harness/processes.js';
import { FailingDisk } from '../support/failing-disk.js';
import { failingProcess } from '../support/failing-process.js';

function watch(plan) {
  const under = scratchFolder();
  writeFileSync(join(under, 'old'), 'old');
  const disk = new FailingDisk({ under, ...plan });
  onCleanup(() => disk.remove());
  return { disk, old: join(under, 'old'), pathOf: (name) => join(under, name) };
}

test('bytes whose sync failed can be read, but a later sync does not save them', async () => {
  const { disk, old } = watch({ kinds: ['sync'], at: 1 });
  const file = await open(old, 'r+');
  await file.write(Buffer.from('lost'), 0, 4, 3);
  await expect(file.datasync()).rejects.toMatchObject({ code: 'EIO' });
  await file.writev([Buffer.from('kept')], 7);
  await file.datasync();
  await file.close();
  expect(readFileSync(old, 'utf8')).toBe('oldlostkept');
  disk.cutPower();
  expect(readFileSync(old, 'utf8')).toBe('old\0\0\0\0kept');
});

test('a power cut undoes the names whose folder was not synced', async () => {
  const { disk, old, pathOf } = watch({ at: 1, fault: 'short' });
  await writeFile(pathOf('new'), 'new', { flush: true });
  await rename(pathOf('new'), old);
  await mkdir(pathOf('folder'));
  expect(disk.operations).toEqual(['write new', 'write new', 'sync new', 'rename old']);
  disk.cutPower();
  expect([readFileSync(old, 'utf8'), existsSync(pathOf('new')), existsSync(pathOf('folder'))]).toEqual([
    'old',
    false,
    false,
  ]);
});

test('a child process gets the fault, and reports it', async () => {
  const under = scratchFolder();
  const disk = failingProcess({ under, at: 1, fault: 'ENOSPC' });
  const script = `import { writeFile } from 'node:fs/promises'; await writeFile(process.argv[1], 'x');`;
  const args = ['--input-type=module', '--eval', script, join(under, 'file')];
  const child = new Child(process.execPath, args, disk.spawnOptions);
  expect([await child.exited, disk.report().failed]).toEqual([1, 'write file']);
  expect(child.stderr).toContain('ENOSPC');
});
