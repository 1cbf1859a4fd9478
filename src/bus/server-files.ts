import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { closeSync, constants, fstatSync, openSync } from 'node:fs';
import { open, readFile, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { promisify } from 'node:util';
import { tryLock } from '../base/native/packages.ts';
import { codeOf, messageOf, Refusal } from '../base/refusal.ts';
import { HELD_DESCRIPTOR } from './server-process.ts';

// The small files beside the embedded server's store. None holds data: each can be made anew at a start.

const LEFTOVER_KILL_MS = 2000;
const LEFTOVER_WAIT_MS = 15_000;

const configFileIn = (directory: string): string => join(directory, 'server.conf');
const pidFileIn = (directory: string): string => join(directory, 'server.pid');

/** The server inherits this lock. So if it is held, a killed node's server still lives. */
export async function lockStore(directory: string): Promise<number> {
  const lock = openSync(join(directory, 'lock'), 'a+');
  for (let waited = 0; !tryLock(lock); waited += 25) {
    if (waited === LEFTOVER_KILL_MS) await killLeftover(directory, lock);
    if (waited >= LEFTOVER_WAIT_MS) {
      closeSync(lock);
      throw new Refusal('unavailable', `A nats-server still uses ${directory}. Stop it and start again.`);
    }
    await delay(25);
  }
  await forgetPid(directory);
  return lock;
}

/** Without it a leftover server must be stopped by hand, which is no reason not to start on a full disk. */
export async function savePid(directory: string, pid: number | undefined): Promise<void> {
  if (pid) await overwrite(pidFileIn(directory), String(pid)).catch(() => {});
}

export function forgetPid(directory: string): Promise<void> {
  return rm(pidFileIn(directory), { force: true });
}

/** Resolves with the file's path. */
export async function saveConfig(directory: string, lines: string[]): Promise<string> {
  const [file, content] = [configFileIn(directory), `${lines.join('\n')}\n`];
  if ((await readFile(file, 'utf8').catch(() => '')) !== content) await overwrite(file, content);
  return file;
}

export async function passwordIn(directory: string): Promise<string> {
  const file = join(directory, 'password');
  const stored = await readFile(file, 'utf8').catch(() => '');
  if (/^[0-9a-f]{48}$/.test(stored)) return stored;
  const password = randomBytes(24).toString('hex');
  await overwrite(file, password);
  return password;
}

/**
 * The caller holds the data folder, so no node uses that server, and it has synced all that it
 * acknowledged. The number in the file is not trusted: it may be reused, or from another container.
 */
async function killLeftover(directory: string, lock: number): Promise<void> {
  const pid = Number(await readFile(pidFileIn(directory), 'utf8').catch(() => ''));
  if (!Number.isInteger(pid) || pid <= 1 || !(await isServerOf(directory, lock, pid).catch(() => false)))
    return;
  try {
    process.kill(pid, 'SIGKILL');
  } catch {
    // It has just ended, or is another user's. The lock tells which.
  }
}

async function isServerOf(directory: string, lock: number, pid: number): Promise<boolean> {
  if (process.platform === 'linux') {
    const [theirs, ours] = [await stat(`/proc/${pid}/fd/${HELD_DESCRIPTOR}`), fstatSync(lock)];
    return theirs.dev === ours.dev && theirs.ino === ours.ino;
  }
  const { stdout } = await promisify(execFile)('ps', ['-ww', '-o', 'args=', '-p', String(pid)]);
  return stdout.includes(`--config ${configFileIn(directory)}`);
}

/** Writes over the old bytes, since a file that is emptied first may not get its block back on a full disk. */
async function overwrite(path: string, content: string): Promise<void> {
  try {
    const file = await open(path, constants.O_WRONLY | constants.O_CREAT, 0o600);
    await file
      .writeFile(content)
      .then(() => file.truncate(Buffer.byteLength(content)))
      .finally(() => file.close());
  } catch (cause) {
    const isFull = codeOf(cause) === 'ENOSPC' || codeOf(cause) === 'EDQUOT';
    const remedy = isFull ? 'Free some space on its disk.' : 'Check --data-dir and its permissions.';
    const reason = isFull ? 'storage_full' : 'bad_configuration';
    throw new Refusal(reason, `Cannot write ${path} (${messageOf(cause)}). ${remedy}`, { cause });
  }
}
