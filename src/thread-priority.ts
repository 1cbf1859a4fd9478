import { readdir } from 'node:fs/promises';
import { constants, getPriority, setPriority } from 'node:os';

/** A third of the main thread's share: on a busy machine the helpers slow down, and never starve. */
const NICER_BY = 5;

/**
 * The main thread hands out all hashing and storage work, so while it waits for a core the other threads
 * run dry. Only Linux has a priority for each thread. Elsewhere, or where it is forbidden, this does nothing.
 */
export async function favourMainThread(): Promise<void> {
  const threads = (await readdir('/proc/self/task').catch(() => [])).map(Number);
  // A /proc of another PID namespace names threads that are not ours.
  if (!threads.includes(process.pid)) return;
  for (const thread of threads.filter((id) => id !== process.pid)) {
    try {
      setPriority(thread, Math.min(getPriority() + NICER_BY, constants.priority.PRIORITY_LOW));
    } catch {}
  }
}
