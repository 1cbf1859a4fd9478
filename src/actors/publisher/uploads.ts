import { finalize, type Observable, Subject } from 'rxjs';
import { Refusal } from '../../base/refusal.ts';
import { LeafPool } from '../../formats/swarm/leaf-pool.ts';
import { Bundler } from './bundler.ts';
import type { Order } from './orders.ts';
import type { UploadDeps, UploadHost } from './upload.ts';
import { Upload } from './upload.ts';

export const UPLOADS_MAX = 256;

// Uploads share one budget of chunks in memory, so each one's windows shrink as there are more.
const WINDOW_LEAVES_MAX = 2048;
const WINDOW_LEAVES_MIN = 32;
const WINDOW_LEAVES_IN_ALL = 4096;

export type LoadEvent = { type: 'Filled' | 'Relieved' };

export function notRunning(): Refusal {
  return new Refusal('unavailable', 'The publisher is not running. Try again shortly.');
}

/** The uploads that one publisher has under way, and what they share. */
export class Uploads implements UploadHost {
  readonly bundler: Bundler;
  readonly pool = new LeafPool();
  private readonly underWay = new Set<Upload>();
  private readonly changes = new Subject<LoadEvent>();
  private readonly stopped = new AbortController();
  readonly signal: AbortSignal = this.stopped.signal;

  constructor(
    private readonly deps: UploadDeps,
    readonly mayStoreHere: () => boolean,
  ) {
    this.bundler = new Bundler(deps);
  }

  /** Says when the limit is reached and left. Unsubscribing ends the uploads, as when the publisher stops. */
  get load(): Observable<LoadEvent> {
    return this.changes.pipe(finalize(() => this.stopped.abort(notRunning())));
  }

  async run(order: Order): Promise<Buffer> {
    const upload = new Upload(this.deps, this, order);
    if (this.underWay.add(upload).size === UPLOADS_MAX) this.changes.next({ type: 'Filled' });
    try {
      return await upload.run();
    } finally {
      this.underWay.delete(upload);
      if (this.underWay.size === UPLOADS_MAX - 1) this.changes.next({ type: 'Relieved' });
    }
  }

  has(uploadId: Buffer): boolean {
    return [...this.underWay].some(({ id }) => id.equals(uploadId));
  }

  readonly leavesPerWindow = (): number => {
    const share = Math.floor(WINDOW_LEAVES_IN_ALL / this.underWay.size);
    return Math.max(WINDOW_LEAVES_MIN, Math.min(WINDOW_LEAVES_MAX, share));
  };
}
