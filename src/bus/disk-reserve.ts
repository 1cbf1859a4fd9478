import { randomBytes } from 'node:crypto';
import { appendFile, rm, stat, statfs, truncate, writeFile } from 'node:fs/promises';
import { join } from 'node:path';

const RESERVE_BYTES = 8 * 2 ** 20;
/** Enough for a few of the largest entries, so that a restarted server does not fail again at once. */
const TRIAL_BYTES = 2 ** 20;

/**
 * A file of filler beside the embedded server's store. A start writes a little before it can serve
 * reads, so on a full disk it takes that room from here. The files hold no data, and may always go.
 */
export class DiskReserve {
  private readonly file: string;

  constructor(private readonly directory: string) {
    this.file = join(directory, 'reserve');
  }

  /** True if the disk was full. Half of what is left stays, for a start after this run has crashed. */
  async releaseIfNeeded(): Promise<boolean> {
    const size = await this.size();
    if (size === 0 || (await this.freeBytes()) >= RESERVE_BYTES / 2) return false;
    // A file system that copies on write may need space to shorten a file.
    await truncate(this.file, Math.floor(size / 2)).catch(() => rm(this.file, { force: true }));
    return true;
  }

  /** For a running node, which must not have its last free space taken. */
  async refillIfAmple(): Promise<void> {
    if ((await this.freeBytes()) >= 4 * RESERVE_BYTES) await this.refill();
  }

  /** As far as the disk allows. The bytes are random, since some file systems store no zeros. */
  async refill(): Promise<void> {
    const missing = RESERVE_BYTES - (await this.size());
    if (missing > 0) await appendFile(this.file, randomBytes(missing), { mode: 0o600 }).catch(() => {});
  }

  /** Only a synced write shows that, since a quota or a failing device does not count as used space. */
  async takesWrites(): Promise<boolean> {
    if ((await this.freeBytes()) < 2 * TRIAL_BYTES) return false;
    const trial = join(this.directory, 'trial');
    const isWritten = await writeFile(trial, randomBytes(TRIAL_BYTES), { flush: true }).then(
      () => true,
      () => false,
    );
    await rm(trial, { force: true }).catch(() => {});
    return isWritten;
  }

  private size(): Promise<number> {
    return stat(this.file).then(
      ({ size }) => size,
      () => 0,
    );
  }

  private freeBytes(): Promise<number> {
    return statfs(this.directory).then(
      ({ bavail, bsize }) => bavail * bsize,
      () => 0,
    );
  }
}
