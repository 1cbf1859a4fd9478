import { elapsedTime } from './elapsed-time.ts';

/** A larger step of the server's clock is a jump. */
export const STEP_MS_MAX = 30_000;
/** How far two sound clocks may drift apart, as a share of the time that passes. */
const DRIFT_MAX = 1 / 5000;

/**
 * The NATS server's time, carried forward on the monotonic clock. Entries take their time from here,
 * so a node whose own clock is wrong expires nobody's data. It follows the server's small steps. After
 * a jump it goes on by the monotonic clock, until the server agrees again or the jump is accepted.
 */
export class ServerClock {
  /** Each offset is a time less the monotonic clock. */
  private reportedOffset: number | null = null;
  private steadyOffset = 0;
  private agreedAt = 0;
  private recordedTime = 0;
  private state: 'following' | 'holding' | 'suspended' = 'following';

  constructor(private readonly elapsed: () => number = elapsedTime()) {}

  /** A reading is always a little old, so this clock errs towards the past. */
  observe(serverTime: string): void {
    const time = Date.parse(serverTime);
    if (!Number.isFinite(time)) return;
    const isFirst = this.reportedOffset === null;
    this.reportedOffset = time - this.elapsed();
    if (isFirst) this.accept();
    else if (this.state !== 'suspended') this.compare();
  }

  /** The time that entries take. It is never before one that is on record. */
  now(): number {
    return Math.max(this.steady(), this.recordedTime);
  }

  /** The time without the server's jumps. */
  steady(): number {
    if (this.reportedOffset === null) throw new Error('The NATS server has not told its time yet');
    return this.isSuspended ? this.recordedTime : Math.floor(this.elapsed() + this.steadyOffset);
  }

  /** The time as the server last told it, jumps included. */
  reported(): number {
    if (this.reportedOffset === null) throw new Error('The NATS server has not told its time yet');
    return Math.floor(this.elapsed() + this.reportedOffset);
  }

  /** The latest time that is on record. */
  get recorded(): number {
    return this.recordedTime;
  }

  get isSuspended(): boolean {
    return this.state === 'suspended';
  }

  /** How far the server's clock is ahead of the steady time, or null if no jump is held back. */
  get jumpMs(): number | null {
    return this.state === 'following' ? null : this.reported() - this.steady();
  }

  /** Whether `now` stands still until the server's clock reaches the time that is on record. */
  get isBehind(): boolean {
    return this.recordedTime - this.steady() > STEP_MS_MAX;
  }

  /** Only then may anything expire. */
  get isCertain(): boolean {
    return this.state === 'following' && !this.isBehind;
  }

  record(time: number): void {
    this.recordedTime = Math.max(this.recordedTime, time);
  }

  /** Stops at the time that is on record, until `accept` or `resumeAt`. */
  suspend(): void {
    this.state = 'suspended';
  }

  /** Takes the server's time as it is. */
  accept(): void {
    this.steadyOffset = this.reportedOffset ?? 0;
    this.agreedAt = this.elapsed();
    this.state = 'following';
  }

  /** Goes on from another clock's steady time, and holds the server's against that. */
  resumeAt(time: number): void {
    this.agreedAt = this.elapsed();
    this.steadyOffset = time - this.agreedAt;
    this.compare();
  }

  private compare(): void {
    const allowed = STEP_MS_MAX + (this.elapsed() - this.agreedAt) * DRIFT_MAX;
    if (Math.abs((this.reportedOffset ?? 0) - this.steadyOffset) <= allowed) this.accept();
    else this.state = 'holding';
  }
}
