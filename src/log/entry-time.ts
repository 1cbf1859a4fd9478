/**
 * How much earlier an entry may be dated than something that came before it. Members' clocks differ a little.
 */
export const TIME_TOLERANCE_MS = 5 * 60_000;

/**
 * Why an entry cannot have this time, or null if it can. `before` names what had `earlierTime`, and came
 * first.
 */
export function backdating(time: number, earlierTime: number, before: string): string | null {
  if (time >= earlierTime - TIME_TOLERANCE_MS) return null;
  return `It is dated ${isoTime(time)}, but it came after ${before}, which is dated ${isoTime(earlierTime)}.`;
}

/** A member can sign any number, also one that no date can show. */
export function isoTime(time: number): string {
  return new Date(Math.min(time, 8.64e15)).toISOString();
}
