import { readdir, readFile } from 'node:fs/promises';
import { constants, getPriority, setPriority } from 'node:os';

/** A third of the main thread's share: on a busy machine the helpers slow down, and never starve. */
const HELPERS_NICER_BY = 5;

/** No request waits for these. If they fall far behind, RocksDB slows the writes, which frees a core. */
const COMPACTION = { threadName: 'rocksdb:low', nicerBy: 15 };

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
      const name = (await readFile(`/proc/self/task/${thread}/comm`, 'utf8')).trim();
      const nicerBy = name === COMPACTION.threadName ? COMPACTION.nicerBy : HELPERS_NICER_BY;
      setPriority(thread, Math.min(getPriority() + nicerBy, constants.priority.PRIORITY_LOW));
    } catch {}
  }
}
