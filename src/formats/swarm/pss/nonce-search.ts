import { join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { at, memoized } from '../../../base/collections.ts';
import { Refusal } from '../../../base/refusal.ts';
import { PACKAGE_ROOT } from '../../../base/version.ts';
import type { Chunk, ChunkBody, Hasher } from '../chunk.ts';
import { type Letter, sealEnvelope } from './envelope.ts';
import type { Trials } from './nonce-trials.ts';
import { expectedAttempts, type Targets } from './targets.ts';

/** A search ends after this many times its expected attempts. One in 500 million is that unlucky. */
export const ATTEMPTS_FACTOR = 20;
export const SEARCHES_MAX = 64;
/** Searches can take minutes, so no tenant may hold all places. */
export const SEARCHES_PER_SENDER_MAX = 16;

/** Searches take turns of some tens of milliseconds, so that a long one holds up neither others nor an abort. */
const ATTEMPTS_PER_TURN = 4096;
const IDLE_MILLISECONDS = 30_000;
const THREAD_FILE = join(PACKAGE_ROOT, 'dist', 'bundle', 'nonce-thread.js');

/** `sender` names one of several parties that share the node, and limits it to its share. */
export type SearchOptions = {
  hasher: Hasher;
  signal?: AbortSignal | undefined;
  attemptsMax?: number;
  sender?: string | null;
};

/** All searches share one thread, so they take one core at most, and none of the threads that uploads need. */
class SearchThread {
  private readonly worker: Worker;
  private readonly turns: { resolve(value: number | null): void; reject(error: unknown): void }[] = [];
  private idleTimer: NodeJS.Timeout | undefined;

  constructor(private readonly keccak: Hasher['name']) {
    this.worker = new Worker(THREAD_FILE, { execArgv: [], workerData: keccak });
    this.worker.on('message', (value) => this.turns.shift()?.resolve(value));
    this.worker.on('error', (cause) => this.end(cause));
    this.worker.on('exit', () => this.end());
  }

  async run(trials: Trials): Promise<number | null> {
    clearTimeout(this.idleTimer);
    this.worker.ref();
    this.worker.postMessage(trials);
    const value = await new Promise<number | null>((resolve, reject) => this.turns.push({ resolve, reject }));
    if (this.turns.length === 0) {
      this.worker.unref();
      this.idleTimer = setTimeout(() => this.end(), IDLE_MILLISECONDS).unref();
    }
    return value;
  }

  private end(cause?: unknown): void {
    if (threads.get(this.keccak) === this) threads.delete(this.keccak);
    void this.worker.terminate();
    for (const { reject } of this.turns.splice(0))
      reject(new Error('The thread that searches for nonces has ended.', { cause }));
  }
}

const threads = new Map<Hasher['name'], SearchThread>();
const searches = new Set<{ sender: string | null }>();

/** Wraps a message into a chunk whose address begins with one of the targets. */
export async function wrapMessage(letter: Letter, targets: Targets, options: SearchOptions): Promise<Chunk> {
  return searchNonce(sealEnvelope(letter), targets, options);
}

/** Varies the first four bytes of a full payload. An abort rejects with its reason after the next turn. */
export async function searchNonce(
  { span, payload }: ChunkBody,
  targets: Targets,
  {
    hasher,
    signal,
    sender = null,
    attemptsMax = Math.ceil(ATTEMPTS_FACTOR * expectedAttempts(targets)),
  }: SearchOptions,
): Promise<Chunk> {
  requireRoom(sender);
  const search = { sender };
  searches.add(search);
  try {
    // A count from zero would show in the nonce, and mark the chunk as a message.
    const start = payload.readUInt32LE();
    for (let tried = 0; tried < attemptsMax; tried += ATTEMPTS_PER_TURN) {
      signal?.throwIfAborted();
      const count = Math.min(ATTEMPTS_PER_TURN, attemptsMax - tried);
      const thread = memoized(threads, hasher.name, () => new SearchThread(hasher.name));
      // A view would send the whole of its buffer to the thread, so it gets a copy.
      const trials = { span, payload: new Uint8Array(payload), targets, first: start + tried, count };
      const value = await thread.run(trials);
      signal?.throwIfAborted();
      if (value === null) continue;
      const found = Buffer.from(payload);
      found.writeUInt32LE(value);
      return at(await hasher.hash([{ span, payload: found }]), 0);
    }
  } finally {
    searches.delete(search);
  }
  throw new Refusal(
    'unavailable',
    `No nonce met the targets in ${attemptsMax} attempts. Send the message again, or give shorter targets.`,
  );
}

function requireRoom(sender: string | null): void {
  const own = sender === null ? 0 : [...searches].filter((search) => search.sender === sender).length;
  if (searches.size < SEARCHES_MAX && own < SEARCHES_PER_SENDER_MAX) return;
  const count = own < SEARCHES_PER_SENDER_MAX ? searches.size : `${own} of your`;
  throw new Refusal('overloaded', `${count} PSS messages are being wrapped already. Try again soon.`);
}
