import { quote, Refusal } from '../../base/refusal.ts';
import { parseIsoTime } from '../../base/text/iso-time.ts';
import { parseDuration } from '../../base/text/units.ts';

// How long a version is locked, as people write it and as the rules count it.

export const RETENTION_MODES = ['governance', 'compliance'] as const;
export type RetentionMode = (typeof RETENTION_MODES)[number];

/** One of the two is 0. */
export type Period = { years: number; milliseconds: number };

/** As in S3. */
export const PERIOD_YEARS_MAX = 100;
export const PERIOD_MS_MAX = 36_500 * 86_400_000;
/** The last time that has a year of four digits. */
export const RETAIN_UNTIL_MAX = Date.UTC(9999, 11, 31, 23, 59, 59, 999);

const UNITS: [name: string, milliseconds: number][] = [
  ['d', 86_400_000],
  ['h', 3_600_000],
  ['min', 60_000],
  ['s', 1000],
  ['ms', 1],
];

/** Years are calendar years in UTC. From 29 February they end on 1 March, so that none is a day short. */
export function endOfPeriod(start: number, { years, milliseconds }: Period): number {
  const end = new Date(start);
  return end.setUTCFullYear(end.getUTCFullYear() + years) + milliseconds;
}

export function isValidPeriod({ years, milliseconds }: Period): boolean {
  return years > 0
    ? years <= PERIOD_YEARS_MAX && milliseconds === 0
    : milliseconds > 0 && milliseconds <= PERIOD_MS_MAX;
}

export function parsePeriod(text: string): Period {
  const length = parseDuration(text);
  const years = /^([\d.]+)\s*y/i.exec(text.trim())?.[1];
  const period = years ? { years: Number(years), milliseconds: 0 } : { years: 0, milliseconds: length };
  if (Number.isInteger(period.years) && isValidPeriod(period)) return period;
  throw new Refusal(
    'malformed',
    `${quote(text)} is no period of retention. Give whole years or days, such as 7y or 90d, up to ${PERIOD_YEARS_MAX} years.`,
  );
}

/** As `parsePeriod` reads it. */
export function formatPeriod({ years, milliseconds }: Period): string {
  const [name, length] = UNITS.find(([, unit]) => milliseconds % unit === 0) as (typeof UNITS)[number];
  return years > 0 ? `${years}y` : `${milliseconds / length}${name}`;
}

/** Takes only ISO 8601, because 01/02/2033 and bare numbers mean different times to different people. */
export function parseRetainUntil(text: string): number {
  const time = parseIsoTime(text.trim());
  if (time !== null && time <= RETAIN_UNTIL_MAX) return time;
  const cause = /^\d+[/.-]\d+[/.-]\d+$/.test(text.trim()) ? 'can be read in more than one way' : 'is no date';
  throw new Refusal(
    'malformed',
    `${quote(text)} ${cause}. Give YEAR-MONTH-DAY, such as 2033-12-31, or a time such as 2033-12-31T23:00:00Z.`,
  );
}
