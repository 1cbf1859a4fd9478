import { spawnSync } from 'node:child_process';
import { closeSync, openSync, rmSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { scratchFolder } from '../../harness/cleanup.js';
import { Child } from '../../harness/processes.js';

const MOUNT = 'mount -t tmpfs -o size="$1" skep "$0"';

/** Why no small disk can be had here, or null. */
export const noSmallDisk =
  spawnSync('unshare', ['-rm', 'sh', '-c', MOUNT, '/tmp', '1m']).status === 0
    ? null
    : 'a file system that can be filled needs Linux and unprivileged user namespaces';

/** A file system of its own, which can really be filled. Other processes reach it through its holder's root. */
export async function smallDisk(size = '64m') {
  const mountPoint = scratchFolder();
  const holder = new Child('unshare', [
    '-rm',
    'sh',
    '-c',
    `${MOUNT} && echo mounted && exec cat`,
    mountPoint,
    size,
  ]);
  await holder.printed(/mounted/);
  const folder = `/proc/${holder.process.pid}/root${mountPoint}`;
  const filler = join(folder, 'filler');
  return {
    folder,
    /** Takes every byte that is free. */
    fill() {
      const file = openSync(filler, 'a');
      try {
        for (const block = Buffer.alloc(2 ** 20); ; ) writeSync(file, block);
      } catch (error) {
        if (error.code !== 'ENOSPC') throw error;
      } finally {
        closeSync(file);
      }
    },
    free: () => rmSync(filler),
  };
}
