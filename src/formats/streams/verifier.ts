import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { slices } from '../../base/collections.ts';
import { PACKAGE_ROOT } from '../../base/version.ts';
import { encode, hash32 } from '../../codec/codec.ts';
import { list, struct } from '../../codec/composite.ts';
import { isAuthentic, type SignedMessage, signedMessage, sizeOfMessage } from './message.ts';

const JOB_MESSAGES_MAX = 1024;

export const verifierJob = struct({ genesis: hash32, messages: list(signedMessage, JOB_MESSAGES_MAX) });

const WORKERS_MAX = Math.min(4, availableParallelism());
/** About this many bytes are a millisecond or two of work, whichever the key type. */
const INLINE_BYTES_MAX = 4096;
const SHARE_BYTES_MIN = 32 * 1024;

/** One worker thread. It keeps the process alive only while it has work. */
class VerifierThread {
  bytesUnderWay = 0;
  private readonly worker = new Worker(join(PACKAGE_ROOT, 'dist', 'bundle', 'verifier-thread.js'), {
    execArgv: [],
  });
  private readonly jobs: { resolve(verdicts: Uint8Array): void; reject(error: unknown): void }[] = [];

  constructor() {
    this.worker.on('message', (verdicts) => this.jobs.shift()?.resolve(verdicts));
    this.worker.on('error', (error) => {
      threads.delete(this);
      for (const { reject } of this.jobs.splice(0)) reject(error);
    });
  }

  async verify(job: Buffer): Promise<Uint8Array> {
    this.bytesUnderWay += job.length;
    this.worker.ref();
    this.worker.postMessage(job);
    try {
      return await new Promise((resolve, reject) => this.jobs.push({ resolve, reject }));
    } finally {
      this.bytesUnderWay -= job.length;
      if (this.jobs.length === 0) this.worker.unref();
    }
  }
}

const threads = new Set<VerifierThread>();

function leastBusyThread(): VerifierThread {
  const [least] = [...threads].sort((one, other) => one.bytesUnderWay - other.bytesUnderWay);
  if (least && (least.bytesUnderWay === 0 || threads.size >= WORKERS_MAX)) return least;
  const added = new VerifierThread();
  threads.add(added);
  return added;
}

/** Those of the messages whose signatures hold. All but the smallest batches go to worker threads. */
export async function authenticAmong(
  genesis: Buffer,
  messages: SignedMessage[],
): Promise<Set<SignedMessage>> {
  const bytes = messages.reduce((sum, message) => sum + sizeOfMessage(message), 0);
  if (bytes <= INLINE_BYTES_MAX) return new Set(messages.filter((message) => isAuthentic(genesis, message)));
  const count = Math.min(WORKERS_MAX, Math.ceil(bytes / SHARE_BYTES_MIN));
  const shares = [...slices(messages, Math.ceil(messages.length / count))].map(async (share) => {
    const verdicts = await leastBusyThread().verify(encode(verifierJob, { genesis, messages: share }));
    return share.filter((_, index) => verdicts[index] === 1);
  });
  return new Set((await Promise.all(shares)).flat());
}
