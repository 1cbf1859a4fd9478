import { Counter, Histogram, Registry as MetricRegistry } from 'prom-client';
import { interval, merge, tap } from 'rxjs';
import type { Throughput } from '../../cluster/throughput.ts';
import { isNodeLog } from '../../events/localstore.ts';
import type { Services } from '../services.ts';

/** Rates are per second, over the time since the sample before. */
export type Sample = { time: number; uploaded: number; downloaded: number; gcSize: number; reserve: number };

const SAMPLE_EVERY_MS = 2000;
const SAMPLES_KEPT = 150;

/** What a node counts as it happens. What can be read off its state is in `exposition.ts`. */
export class Metrics {
  readonly registry = new MetricRegistry();
  /** The last five minutes, for the console. */
  readonly samples: Sample[] = [];

  private readonly refusals = new Counter({
    name: 'skep_refusals_total',
    help: 'Refused requests and messages, by where they came in and why',
    labelNames: ['via', 'reason'],
    registers: [this.registry],
  });

  private readonly appends = new Histogram({
    name: 'skep_append_seconds',
    help: 'Time from sending an entry until it is durable and applied',
    labelNames: ['log'],
    buckets: [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5],
    registers: [this.registry],
  });

  constructor(private readonly services: Services) {}

  countRefusal(via: 'http' | 's3' | 'nats' | 'message', reason: string): void {
    this.refusals.inc({ via, reason });
  }

  /** The result stops it again. */
  start(): () => void {
    const { logs, messenger, localstore, throughput } = this.services;
    const appends = logs.appended.pipe(
      tap(({ log, milliseconds }) => this.appends.observe({ log: labelOf(log) }, milliseconds / 1000)),
    );
    let before = { ...throughput, at: performance.now() };
    const sample = (): void => {
      const rate = (name: keyof Throughput): number =>
        Math.round(((throughput[name] - before[name]) * 1000) / (performance.now() - before.at));
      this.samples.push({
        time: Date.now(),
        uploaded: rate('uploaded'),
        downloaded: rate('downloaded'),
        gcSize: localstore.totals.gcSize,
        reserve: localstore.reserveSize,
      });
      if (this.samples.length > SAMPLES_KEPT) this.samples.shift();
      before = { ...throughput, at: performance.now() };
    };
    const counting = merge(
      appends,
      messenger.bus.refusals.pipe(tap(({ reason }) => this.countRefusal('nats', reason))),
      interval(SAMPLE_EVERY_MS).pipe(tap(sample)),
    ).subscribe();
    return () => counting.unsubscribe();
  }
}

/** A node has one log of its own, so its overlay would add nothing to a label. */
export function labelOf(log: string): string {
  return isNodeLog(log) ? 'node' : log;
}
