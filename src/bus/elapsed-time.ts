import { uptime } from 'node:os';

/** Some systems give their uptime in whole seconds, so a smaller difference means nothing. */
const SLEEP_MS_MIN = 2000;

const UPTIME_AGE_MS_MAX = 100;

let lastRead = { wallMs: 0, uptimeMs: 0 };

/** Reading it opens a file, and every request asks. A sleep moves the wall clock, so it is seen at once. */
function recentUptimeMs(): number {
  const wallMs = Date.now();
  if (Math.abs(wallMs - lastRead.wallMs) > UPTIME_AGE_MS_MAX)
    lastRead = { wallMs, uptimeMs: uptime() * 1000 };
  return lastRead.uptimeMs;
}

const MACHINE = { uptimeMs: recentUptimeMs, awakeMs: (): number => performance.now() };

/**
 * Returns a monotonic clock, in milliseconds, that also counts the time that the machine sleeps.
 * `performance.now()` stands still during a sleep on Linux, while the uptime goes on.
 */
export function elapsedTime({ uptimeMs, awakeMs } = MACHINE): () => number {
  const leadAtFirst = uptimeMs() - awakeMs();
  let sleptMs = 0;
  return () => {
    const uptimeNow = uptimeMs();
    // Read second, so that a pause of this process between the two is not taken for a sleep.
    const awake = awakeMs();
    const lead = uptimeNow - awake - leadAtFirst;
    if (lead - sleptMs >= SLEEP_MS_MIN) sleptMs = lead;
    return awake + sleptMs;
  };
}
