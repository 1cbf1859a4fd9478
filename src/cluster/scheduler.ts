import { at } from '../base/collections.ts';
import { Refusal } from '../base/refusal.ts';

/** Downloads are top, uploads high, live sync and handover mid, history and repair low. */
export const PRIORITIES = ['top', 'high', 'mid', 'low'] as const;
export type Priority = (typeof PRIORITIES)[number];

/**
 * Runs a bounded number of tasks, the most urgent first. Each priority leaves one worker free,
 * so that more urgent work never has to wait for it.
 */
export class Scheduler {
  private readonly queues: (() => void)[][] = PRIORITIES.map(() => []);
  private running = 0;

  constructor(
    private readonly places: number,
    private readonly queueMax: number,
  ) {}

  async run<T>(priority: Priority, task: () => Promise<T>): Promise<T> {
    const queue = at(this.queues, PRIORITIES.indexOf(priority));
    if (queue.length >= this.queueMax) {
      throw new Refusal(
        'overloaded',
        `Too much ${priority}-priority sync work is waiting. Try again shortly.`,
      );
    }
    await new Promise<void>((start) => {
      queue.push(start);
      this.dispatch();
    });
    try {
      return await task();
    } finally {
      this.running--;
      this.dispatch();
    }
  }

  private dispatch(): void {
    for (const [rank, queue] of this.queues.entries()) {
      while (queue.length > 0 && this.running < Math.max(1, this.places - rank)) {
        this.running++;
        queue.shift()?.();
      }
    }
  }
}
