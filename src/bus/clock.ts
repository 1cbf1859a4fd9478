/**
 * The NATS server's time, carried forward on the monotonic clock. Entries take their time from here,
 * so a node whose own clock is wrong expires nobody's data.
 */
export class ServerClock {
  private offsetMs: number | null = null;

  /** A reading is always a little old, so this clock errs towards the past. */
  observe(serverTime: string): void {
    const time = Date.parse(serverTime);
    if (Number.isFinite(time)) this.offsetMs = time - performance.now();
  }

  now(): number {
    if (this.offsetMs === null) throw new Error('The NATS server has not told its time yet');
    return Math.floor(performance.now() + this.offsetMs);
  }
}
