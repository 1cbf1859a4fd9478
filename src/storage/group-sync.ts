import type { FileHandle } from 'node:fs/promises';

/**
 * Syncs one file for many writers. Linux reports a failed write-back to only one sync, and marks the
 * pages clean. So syncs take turns, and a failure counts against every write that was under way.
 */
export class GroupSync {
  private lastFailure: unknown = null;
  private running: Promise<void> = Promise.resolve();
  private waiting: Promise<void> | null = null;

  constructor(private readonly handle: Pick<FileHandle, 'datasync'>) {}

  /** Call it before writing, and its result afterwards. If that rejects, the bytes must be written again. */
  begin(): () => Promise<void> {
    const failureBefore = this.lastFailure;
    return async () => {
      await this.nextSync();
      if (this.lastFailure !== failureBefore) throw this.lastFailure;
    };
  }

  /** A sync that has already started may miss the caller's bytes, so the caller joins the one after it. */
  private nextSync(): Promise<void> {
    this.waiting ??= this.running.then(() => {
      this.waiting = null;
      this.running = this.handle.datasync().catch((error) => {
        this.lastFailure = error;
      });
      return this.running;
    });
    return this.waiting;
  }
}
