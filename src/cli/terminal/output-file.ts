import { isUtf8 } from 'node:buffer';
import { randomBytes } from 'node:crypto';
import type { Stats } from 'node:fs';
import { type FileHandle, open, readlink, rename, rm, stat, writeFile } from 'node:fs/promises';
import { dirname, isAbsolute, resolve } from 'node:path';
import { codeOf } from '../../base/refusal.ts';
import { fileRefusal } from '../../base/text/user-files.ts';
import { syncDirectory } from '../../storage/durable-file.ts';
import { isStandardOutput, standardOutput } from './standard-streams.ts';

export type Content = string | AsyncIterable<Uint8Array>;
export type Permissions = Pick<Stats, 'uid' | 'gid' | 'mode'>;

/** A new file is created with `created`, less the umask. One that is replaced keeps what `allowed` has too. */
export type Modes = { created: number; allowed: number };
const USUAL_MODES: Modes = { created: 0o666, allowed: 0o777 };

/** These name a file that the caller holds open, which a rename would take away from it. */
const OPEN_DESCRIPTOR = /^\/(dev\/(stderr$|fd\/)|proc\/[^/]+\/fd\/)/;

/**
 * Writes the file that the user named. A failure or a crash leaves the earlier file as it was.
 * A link is followed. Standard output, a device or a pipe is written to directly.
 */
export async function replaceFile(path: string, content: Content, modes = USUAL_MODES): Promise<void> {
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
    else {
      const target = await followLinks(path);
      await writeAndRename(target, content, earlier, modes);
      await syncFolderOf(target);
    }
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

/** Replaces what is at the path, and follows no link there. The caller syncs the folder. */
export async function writeAndRename(
  path: string,
  content: Content,
  earlier: Permissions | undefined,
  modes: Modes,
): Promise<void> {
  const partial = partialBeside(path);
  const handle = await open(partial, 'wx', earlier ? 0o600 : modes.created);
  await removingOnFailure(partial, async () => {
    await writeAndClose(handle, content, earlier && { ...earlier, mode: earlier.mode & modes.allowed });
    // The earlier file may go, because the user named it and all of its successor is synced.
    await rename(partial, path);
  });
}

/** The path is not normalised, because `..` after a link leads elsewhere than it seems to. */
export function partialBeside(path: string): string {
  return `${dirname(path)}/.skep-${randomBytes(6).toString('hex')}.partial`;
}

async function writeAndClose(handle: FileHandle, content: Content, earlier?: Permissions): Promise<void> {
  try {
    await writeFile(handle, content);
    if (earlier) await copyPermissions(handle, earlier);
    await handle.sync();
  } finally {
    await handle.close();
  }
}

/** Only root can give a file away. If the group cannot be kept either, the new group gets no access. */
async function copyPermissions(handle: FileHandle, { uid, gid, mode }: Permissions): Promise<void> {
  await handle
    .chown(uid, gid)
    .catch(() => handle.chown(-1, gid))
    .catch(() => {});
  const current = await handle.stat();
  const wanted = mode & (current.gid === gid ? 0o777 : 0o707);
  if ((current.mode & 0o777) !== wanted) await handle.chmod(wanted);
}

/** For a file that this process has just created, so that removing it loses nothing. */
export async function removingOnFailure(path: string, work: () => Promise<void>): Promise<void> {
  try {
    await work();
  } catch (error) {
    await rm(path, { force: true }).catch(() => {});
    throw error;
  }
}

/** A folder that may be written but not read cannot be synced, nor can any on some file systems. */
export async function syncFolderOf(path: string): Promise<void> {
  await syncDirectory(dirname(path)).catch((error) => {
    if (!['EACCES', 'EINVAL', 'ENOTSUP'].includes(String(codeOf(error)))) throw error;
  });
}

/** Unlike `realpath`, this also follows a link to a file that does not exist yet. */
async function followLinks(path: string): Promise<string> {
  const bytes = await readlink(path, 'buffer').catch(() => null);
  if (bytes === null) return path;
  if (!isUtf8(bytes))
    throw fileRefusal(
      'write',
      path,
      new Error('it is a link to a name that is not UTF-8. Name another file'),
    );
  const target = bytes.toString();
  return followLinks(isAbsolute(target) ? target : `${dirname(path)}/${target}`);
}

function isSystemError(error: unknown): boolean {
  return error instanceof Error && 'syscall' in error;
}
