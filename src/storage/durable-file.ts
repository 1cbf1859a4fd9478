import { open, rename, statfs, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { codeOf } from '../refusal.ts';

/** A new file's name is durable only once its directory is synced. Windows does that by itself. */
export async function syncDirectory(directory: string): Promise<void> {
  if (process.platform === 'win32') return;
  const handle = await open(directory, 'r');
  await handle.sync().finally(() => handle.close());
}

/** Replaces a file, readable by its owner alone. A crash leaves the old content or the new. */
export async function writeDurably(path: string, content: string): Promise<void> {
  await writeFile(`${path}.partial`, content, { mode: 0o600, flush: true });
  await rename(`${path}.partial`, path);
  await syncDirectory(dirname(path));
}

/** Where this path lies, or would if it existed. */
export async function freeDiskBytes(path: string): Promise<number> {
  try {
    const { bavail, bsize } = await statfs(path);
    return bavail * bsize;
  } catch (error) {
    if (codeOf(error) !== 'ENOENT' || dirname(path) === path) throw error;
    return freeDiskBytes(dirname(path));
  }
}
