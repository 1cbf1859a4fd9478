// Which steps of the clock a starting node takes without being told to. It cannot know how long it was off.

const HOUR_MS = 3_600_000;
const WEEK_MS = 7 * 24 * HOUR_MS;
const YEAR_MS = 365 * 24 * HOUR_MS;

/** `gapMs` is the server's time less the latest time on record. It may end a batch or a retention. */
export function isPlausibleGap(gapMs: number, { endsAnything }: { endsAnything: boolean }): boolean {
  return Math.abs(gapMs) <= YEAR_MS && (gapMs <= WEEK_MS || !endsAnything);
}

/**
 * A clock that was ahead at a start is often put right soon after. Such a jump back takes away no more
 * than the gap that the start took on trust.
 */
export function correctsStart(
  jumpMs: number,
  start: { gapMs: number; agoMs: number },
  toleranceMs: number,
): boolean {
  return jumpMs < 0 && start.agoMs <= HOUR_MS && start.gapMs + jumpMs >= -toleranceMs;
}

/** Whether a jump forward leads to where the ledger is already, because another member has taken it. */
export function isOnRecord(jumpMs: number, gapMs: number): boolean {
  return jumpMs > 0 && gapMs <= Math.min(jumpMs / 2, HOUR_MS);
}
