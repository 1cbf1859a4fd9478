import { backgroundTask } from '../../actors/background-task.ts';
import { supervise } from '../../actors/supervisor.ts';
import type { Services } from '../services.ts';

const ROUND_EVERY_MS = 500;

/** Watches the clock and renews batches, whatever actors the process runs. The result stops it again. */
export function keepTime({ logger, timekeeper, renewal, messenger: { bus } }: Services): () => void {
  const watch = async (): Promise<void> => {
    await timekeeper.review().finally(() => timekeeper.announce());
  };
  const renew = async (): Promise<void> => {
    if (!bus.clock.isSuspended) await renewal?.round(bus.clock.now());
  };
  const tasks = [
    { name: 'Watching the clock', run: watch },
    ...(renewal ? [{ name: 'Renewing batches', run: renew }] : []),
  ].map((task) => supervise(backgroundTask, { ...task, logger, restMs: ROUND_EVERY_MS }));
  return () => {
    for (const task of tasks) task.stop();
  };
}
