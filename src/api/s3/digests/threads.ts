import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { at } from '../../../base/collections.ts';
import { PACKAGE_ROOT } from '../../../base/version.ts';
import type { DigestName } from './algorithms.ts';
import type { DigestStep } from './digest-thread.ts';

const THREADS_MAX = Math.min(4, availableParallelism());

const threads = new Set<DigestThread>();
let jobCount = 0;

/** One worker thread. It keeps the process alive only while it has work. */
class DigestThread {
  jobs = 0;
  private failure: unknown = null;
  private readonly waiting: { resolve(digests: string[]): void; reject(error: unknown): void }[] = [];
  private readonly worker = new Worker(join(PACKAGE_ROOT, 'dist', 'bundle', 'digest-thread.js'), {
    execArgv: [],
  })
    .on('message', (digests) => {
      this.waiting.shift()?.resolve(digests);
      if (this.waiting.length === 0) this.worker.unref();
    })
    .on('error', (error) => {
      this.failure = error;
      threads.delete(this);
      for (const { reject } of this.waiting.splice(0)) reject(error);
    });

  take(step: DigestStep): Promise<string[]> {
    if (this.failure) return Promise.reject(this.failure);
    this.worker.ref();
    this.worker.postMessage(step);
    return new Promise((resolve, reject) => this.waiting.push({ resolve, reject }));
  }
}

/** Some digests of one body, on the thread that has the fewest others. */
export class DigestJob {
  private readonly job = jobCount++;
  private readonly thread: DigestThread;

  constructor(private readonly names: DigestName[]) {
    const [least] = [...threads].sort((one, other) => one.jobs - other.jobs);
    this.thread = least && (least.jobs === 0 || threads.size >= THREADS_MAX) ? least : new DigestThread();
    threads.add(this.thread);
    this.thread.jobs++;
  }

  /** The bytes must lie in shared memory, and stay as they are until this resolves. */
  update(bytes: Uint8Array): Promise<unknown> {
    return this.thread.take({ job: this.job, names: this.names, bytes });
  }

  async end(): Promise<[DigestName, Buffer][]> {
    const { job, names, thread } = this;
    thread.jobs--;
    const digests = await thread.take({ job, names, bytes: null });
    return names.map((name, index) => [name, Buffer.from(at(digests, index), 'hex')]);
  }
}
