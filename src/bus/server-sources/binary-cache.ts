import { closeSync, constants, existsSync, openSync } from 'node:fs';
import { access, mkdir, mkdtemp, readdir, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import envPaths from 'env-paths';
import { tryLock } from '../../base/native/packages.ts';
import { sha256OfFile } from './programs.ts';

const SCRATCH_PREFIX = 'nats-server-scratch-';
const LOCK_POLL_MS = 200;

export const cacheFolder = (): string => envPaths('skep', { suffix: '' }).cache;

/** A binary in the user's cache. Unless its checksum is pinned, that is kept in a file beside it. */
export class CachedBinary {
  readonly path: string;

  constructor(
    name: string,
    private readonly pinnedSha256?: string,
  ) {
    this.path = join(cacheFolder(), name);
  }

  async condition(): Promise<'intact' | 'damaged' | 'missing'> {
    if (!existsSync(this.path)) return 'missing';
    try {
      await access(this.path, constants.X_OK);
      const expected = this.pinnedSha256 ?? (await readFile(`${this.path}.sha256`, 'utf8')).trim();
      return (await sha256OfFile(this.path)) === expected ? 'intact' : 'damaged';
    } catch {
      return 'damaged';
    }
  }

  /** `make` puts a binary into an empty folder. The caller must hold the cache's lock. */
  async install(make: (scratch: string) => Promise<string>): Promise<void> {
    const scratch = await mkdtemp(join(cacheFolder(), SCRATCH_PREFIX));
    try {
      const binary = await make(scratch);
      if (!this.pinnedSha256) await writeFile(`${this.path}.sha256`, `${await sha256OfFile(binary)}\n`);
      // What this replaces has failed its checksum. A copy that a crash tears will fail it too.
      await rename(binary, this.path);
    } finally {
      await rm(scratch, { recursive: true, force: true });
    }
  }
}

/** Runs `work` while no other process fills the cache. The system frees the lock of one that dies. */
export async function withCacheLock<T>(onWait: () => void, work: () => Promise<T>): Promise<T> {
  const folder = cacheFolder();
  await mkdir(folder, { recursive: true });
  const lock = openSync(join(folder, 'nats-server.lock'), 'a+');
  try {
    for (let tries = 0; !tryLock(lock); tries++) {
      if (tries === 0) onWait();
      await delay(LOCK_POLL_MS);
    }
    // Only the lock's holder has a scratch folder, so any that exists now was left by a killed process.
    for (const name of await readdir(folder)) {
      if (name.startsWith(SCRATCH_PREFIX)) await rm(join(folder, name), { recursive: true, force: true });
    }
    return await work();
  } finally {
    closeSync(lock);
  }
}
