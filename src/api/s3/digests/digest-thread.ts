import { parentPort } from 'node:worker_threads';
import { hex } from '../../../base/bytes.ts';
import type { Digest, DigestName } from './algorithms.ts';
import { createDigest } from './algorithms.ts';

/** The next bytes of a job. With null it ends, and the answer is its digests in the order of `names`. */
export type DigestStep = { job: number; names: DigestName[]; bytes: Uint8Array | null };

const jobs = new Map<number, Digest[]>();

async function take({ job, names, bytes }: DigestStep): Promise<void> {
  const digests = jobs.get(job) ?? (await Promise.all(names.map(createDigest)));
  if (bytes) {
    jobs.set(job, digests);
    for (const digest of digests) digest.update(bytes);
  } else {
    jobs.delete(job);
  }
  parentPort?.postMessage(bytes ? [] : digests.map((digest) => hex(digest.digest())));
}

// Answers are matched with their steps by order, so each step waits for the one before.
let turn = Promise.resolve();
parentPort?.on('message', (step: DigestStep) => {
  turn = turn.then(() => take(step));
});
