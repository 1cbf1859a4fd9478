import { randomBytes } from 'node:crypto';
import type { Stats } from 'node:fs';
import { type FileHandle, open, readlink, realpath, rename, rm, stat, writeFile } from 'node:fs/promises';
import { dirname, isAbsolute, join, resolve } from 'node:path';
import { codeOf } from '../refusal.ts';
import { syncDirectory } from '../storage/durable-file.ts';
import { fileRefusal } from '../user-files.ts';
import { isStandardOutput, standardOutput } from './standard-streams.ts';

export type Content = string | AsyncIterable<Uint8Array>;

/** These name a file that the caller holds open, which a rename would take away from it. */
const OPEN_DESCRIPTOR = /^\/(dev\/(stderr$|fd\/)|proc\/[^/]+\/fd\/)/;

/**
 * Writes the file that the user named. A failure or a crash leaves the earlier file as it was.
 * A link is followed. Standard output, a device or a pipe is written to directly.
 */
export async function replaceFile(path: string, content: Content): Promise<void> {
  if (isStandardOutput(path)) {
    await (typeof content === 'string' ? standardOutput.write(content) : standardOutput.writeAll(content));
    return;
  }
  try {
    const earlier = await stat(path).catch((error) =>
      codeOf(error) === 'ENOENT' ? undefined : Promise.reject(error),
    );
    if ((earlier && !earlier.isFile()) || OPEN_DESCRIPTOR.test(resolve(path)))
      await writeFile(path, content, { flag: 'a' });
    else await writeAndRename(await followLinks(path), content, earlier);
  } catch (cause) {
    if (!isSystemError(cause)) throw cause;
    if (codeOf(cause) !== 'EPIPE') throw fileRefusal('write', path, cause);
  }
}

/** Writes a new file that only its owner can read. It never replaces one, and a failure leaves none. */
export async function createSecretFile(path: string, content: string): Promise<void> {
  try {
    const handle = await open(path, 'wx', 0o600);
    await removingOnFailure(path, async () => {
      await writeAndClose(handle, content);
      await syncFolderOf(path);
    });
  } catch (cause) {
    throw fileRefusal('write', path, cause);
  }
}

async function writeAndRename(path: string, content: Content, earlier: Stats | undefined): Promise<void> {
  const partial = join(await realpath(dirname(path)), `.skep-${randomBytes(6).toString('hex')}.partial`);
  const handle = await open(partial, 'wx', earlier ? 0o600 : 0o666);
  await removingOnFailure(partial, async () => {
    await writeAndClose(handle, content, earlier);
    // The earlier file may go, because the user named it and all of its successor is synced.
    await rename(partial, path);
  });
  await syncFolderOf(path);
}

async function writeAndClose(handle: FileHandle, content: Content, earlier?: Stats): Promise<void> {
  try {
    await writeFile(handle, content);
    if (earlier) await copyPermissions(handle, earlier);
    await handle.sync();
  } finally {
    await handle.close();
  }
}

/** Only root can give a file away. If the group cannot be kept either, the new group gets no access. */
async function copyPermissions(handle: FileHandle, { uid, gid, mode }: Stats): Promise<void> {
  await handle
    .chown(uid, gid)
    .catch(() => handle.chown(-1, gid))
    .catch(() => {});
  const current = await handle.stat();
  const wanted = mode & (current.gid === gid ? 0o777 : 0o707);
  if ((current.mode & 0o777) !== wanted) await handle.chmod(wanted);
}

/** For a file that this process has just created, so that removing it loses nothing. */
async function removingOnFailure(path: string, work: () => Promise<void>): Promise<void> {
  try {
    await work();
  } catch (error) {
    await rm(path, { force: true }).catch(() => {});
    throw error;
  }
}

/** A folder that may be written but not read cannot be synced, nor can any on some file systems. */
async function syncFolderOf(path: string): Promise<void> {
  await syncDirectory(dirname(path)).catch((error) => {
    if (!['EACCES', 'EINVAL', 'ENOTSUP'].includes(String(codeOf(error)))) throw error;
  });
}

/** Unlike `realpath`, this also follows a link to a file that does not exist yet. */
async function followLinks(path: string): Promise<string> {
  const target = await readlink(path).catch(() => null);
  if (target === null) return path;
  return followLinks(isAbsolute(target) ? target : `${await realpath(dirname(path))}/${target}`);
}

function isSystemError(error: unknown): boolean {
  return error instanceof Error && 'syscall' in error;
}
