import { quote, Refusal } from '../refusal.ts';
import { MISLEADING, nameOfCharacter } from './characters.ts';
import { parseIsoTime } from './iso-time.ts';

// Quantities as people write them in options.

const DAY_MS = 86_400_000;
const DURATION_UNITS: [names: string, milliseconds: number][] = [
  ['ms', 1],
  ['s sec second seconds', 1000],
  ['m min minute minutes', 60_000],
  ['h hour hours', 3_600_000],
  ['d day days', DAY_MS],
  ['w week weeks', 7 * DAY_MS],
  ['y year years', 365 * DAY_MS],
];
const MILLISECONDS: Record<string, number> = Object.fromEntries(
  DURATION_UNITS.flatMap(([names, length]) => names.split(' ').map((name) => [name, length])),
);
const BYTES: Record<string, number> = {
  '': 1,
  b: 1,
  kb: 1e3,
  mb: 1e6,
  gb: 1e9,
  tb: 1e12,
  kib: 2 ** 10,
  mib: 2 ** 20,
  gib: 2 ** 30,
  tib: 2 ** 40,
};

function invalid(text: string, remedy: string): Refusal {
  const offset = text.search(MISLEADING);
  const cause = offset < 0 ? '' : `, since it has ${nameOfCharacter(text, offset)}`;
  return new Refusal('malformed', `${quote(text)} is not valid${cause}: give ${remedy}.`);
}

function parseQuantity(text: string, units: Record<string, number>): number | null {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)\s*([a-z]*)$/.exec(text.trim().toLowerCase()) ?? [];
  const value = Object.hasOwn(units, unit) ? Math.round(Number(amount) * (units[unit] ?? 0)) : null;
  return Number.isSafeInteger(value) ? value : null;
}

/** Null if the text is no duration. */
function durationIn(text: string): number | null {
  // Many tools read a capital M as months, whose length varies.
  if (/^[\d.]+\s*(M|[Mm][Oo][A-Za-z]*)$/.test(text.trim()))
    throw invalid(text, 'months in days, such as 30d, and minutes as 10m or 10min');
  return parseQuantity(text, MILLISECONDS);
}

export function parseDuration(text: string): number {
  const milliseconds = durationIn(text);
  if (!milliseconds) throw invalid(text, 'a duration such as 500ms, 5s, 10m, 12h, 30d or 1y');
  return milliseconds;
}

export function parseSize(text: string): number {
  const bytes = parseQuantity(text, BYTES);
  // A fraction of a byte is a forgotten unit, or a point that groups thousands.
  if (bytes === null || /\.\d+\s*b?$/i.test(text.trim())) throw invalid(text, 'a size such as 500MB or 2GiB');
  return bytes;
}

export function wholeNumber(min: number, max = Number.MAX_SAFE_INTEGER): (text: string) => number {
  return (text) => {
    const value = /^(\d+|[1-9]\d{0,2}([,_]\d{3})+)$/.test(text.trim())
      ? Number(text.replace(/[,_]/g, ''))
      : Number.NaN;
    if (value >= min && value <= max) return value;
    throw invalid(
      text,
      `a whole number ${max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`}`,
    );
  };
}

export function choice<const Name extends string>(...names: Name[]): (text: string) => Name {
  return (text) => {
    const name = names.find((candidate) => candidate === text.trim().toLowerCase());
    if (!name) throw invalid(text, `one of ${names.join(', ')}`);
    return name;
  };
}

export function parseSwitch(text: string): boolean {
  if (/^(true|yes|on|1)$/i.test(text.trim())) return true;
  if (/^(false|no|off|0)$/i.test(text.trim())) return false;
  throw invalid(text, 'true or false');
}

export function parseHostAndPort(text: string): { host: string; port: number } {
  const [, bracketed, plain, port] = /^(?:\[([0-9a-f:.]+)\]|([\w.-]*)):(\d{1,5})$/i.exec(text.trim()) ?? [];
  if (!(Number(port) <= 65_535)) throw invalid(text, 'a host and a port, such as 127.0.0.1:1633');
  return { host: bracketed ?? (plain || '0.0.0.0'), port: Number(port) };
}

/** Milliseconds since 1970, from such a number, an ISO 8601 time, or a duration before now. */
export function parseTime(text: string): number {
  const written = text.trim();
  if (/^\d{1,15}$/.test(written)) return Number(written);
  const time = parseIsoTime(written) ?? Date.now() - (durationIn(written) ?? Number.NaN);
  if (!Number.isFinite(time))
    throw invalid(
      text,
      'a time such as 2026-01-31T12:00:00Z, milliseconds since 1970, or how long ago, such as 10m',
    );
  return Math.max(0, time);
}

/**
 * As `parseTime`, for a time that a person typed, who is unlikely to mean the early 1970s by a short number.
 */
export function parseTypedTime(text: string): number {
  if (/^0*[1-9]\d{0,10}$/.test(text.trim()))
    throw invalid(
      text,
      'a date such as 2026-01-31, or a duration with its unit, such as 30d. A bare number counts milliseconds since 1970, not seconds',
    );
  return parseTime(text);
}

/** First and last byte, both included, as in HTTP. */
export function parseByteRange(text: string): { start: number; end: number } {
  const [, first, last] = /^(\d{1,15})-(\d{0,15})$/.exec(text.trim()) ?? [];
  const [start, end] = [Number(first), last ? Number(last) + 1 : Number.MAX_SAFE_INTEGER];
  if (!(start < end)) throw invalid(text, 'the first and the last byte, such as 0-499 or 500-');
  return { start, end };
}
