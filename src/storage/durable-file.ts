import { type FileHandle, mkdir, open, rename, rm, statfs, writeFile } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { codeOf } from '../base/refusal.ts';
import { changingFiles } from './disk-errors.ts';

/** What a sync gets if this user may not read the path, or its file system cannot be written. */
const NOT_SYNCABLE = ['EACCES', 'EPERM', 'EROFS', 'EINVAL'];

/** A new file's name is durable only once its directory is synced. Windows does that by itself. */
export async function syncDirectory(directory: string): Promise<void> {
  if (process.platform === 'win32') return;
  const handle = await open(directory, 'r');
  await handle.sync().finally(() => handle.close());
}

/**
 * Makes a folder for its owner alone, with its parents, and syncs their names. The name of one that
 * exists is synced too, since whoever made it may have failed at that step.
 */
export function makeDirectory(path: string): Promise<void> {
  return changingFiles(path, async () => {
    const firstMade = resolve((await mkdir(path, { recursive: true, mode: 0o700 })) ?? path);
    for (let folder = resolve(path); ; folder = dirname(folder)) {
      await syncIfAllowed(dirname(folder));
      if (folder === firstMade || folder === dirname(folder)) return;
    }
  });
}

/**
 * Syncs a file that another process wrote, its name and its folder's name. It may have been cut off before
 * that.
 */
export function syncExisting(path: string): Promise<void> {
  return changingFiles(path, async () => {
    for (const each of [path, dirname(path), dirname(dirname(path))]) await syncIfAllowed(each);
  });
}

function syncIfAllowed(path: string): Promise<void> {
  return syncDirectory(path).catch((error) => {
    if (!NOT_SYNCABLE.includes(String(codeOf(error)))) throw error;
  });
}

/** A write may take only some of its bytes. The next one then takes the rest, or says why it cannot. */
export async function writeWhole(file: FileHandle, bytes: Buffer, position: number): Promise<void> {
  for (let done = 0; done < bytes.length; )
    done += (await file.write(bytes, done, bytes.length - done, position + done)).bytesWritten;
}

export function renameDurably(from: string, to: string): Promise<void> {
  return changingFiles(to, async () => {
    await rename(from, to);
    for (const folder of new Set([dirname(to), dirname(from)])) await syncDirectory(folder);
  });
}

/** Replaces a file, readable by its owner alone. A failure or a crash leaves the old content or the new. */
export function writeDurably(path: string, content: string): Promise<void> {
  return changingFiles(path, async () => {
    const partial = `${path}.partial`;
    // Nothing reads a partial file, and one that was left behind may have other permissions.
    await rm(partial, { force: true });
    await writeFile(partial, content, { mode: 0o600, flush: true });
    await renameDurably(partial, path);
  });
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
