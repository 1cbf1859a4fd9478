import { quote, Refusal } from '../refusal.ts';

// Quantities as people write them in options.

const MILLISECONDS: Record<string, number> = {
  ms: 1,
  s: 1000,
  m: 60_000,
  h: 3_600_000,
  d: 86_400_000,
  y: 365 * 86_400_000,
};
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
  return new Refusal('malformed', `${quote(text)} is not valid: give ${remedy}.`);
}

function parseQuantity(text: string, units: Record<string, number>): number | null {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)\s*([a-z]*)$/.exec(text.trim().toLowerCase()) ?? [];
  const value = Object.hasOwn(units, unit) ? Math.round(Number(amount) * (units[unit] ?? 0)) : null;
  return Number.isSafeInteger(value) ? value : null;
}

export function parseDuration(text: string): number {
  const milliseconds = parseQuantity(text, MILLISECONDS);
  if (!milliseconds) throw invalid(text, 'a duration such as 500ms, 5s, 10m, 12h, 30d or 1y');
  return milliseconds;
}

export function parseSize(text: string): number {
  const bytes = parseQuantity(text, BYTES);
  if (bytes === null) throw invalid(text, 'a size such as 500MB or 2GiB');
  return bytes;
}

export function wholeNumber(min: number, max = Number.MAX_SAFE_INTEGER): (text: string) => number {
  return (text) => {
    const value = /^(\d+|\d{1,3}([,_]\d{3})+)$/.test(text.trim())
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
  const ago = parseQuantity(written, MILLISECONDS);
  const time = /^\d{1,15}$/.test(written)
    ? Number(written)
    : /^\d{4}-\d\d-\d\d/.test(written)
      ? Date.parse(written)
      : Date.now() - (ago ?? Number.NaN);
  if (!Number.isFinite(time))
    throw invalid(
      text,
      'a time such as 2026-01-31T12:00:00Z, milliseconds since 1970, or how long ago, such as 10m',
    );
  return Math.max(0, time);
}

/** First and last byte, both included, as in HTTP. */
export function parseByteRange(text: string): { start: number; end: number } {
  const [, first, last] = /^(\d{1,15})-(\d{0,15})$/.exec(text.trim()) ?? [];
  const [start, end] = [Number(first), last ? Number(last) + 1 : Number.MAX_SAFE_INTEGER];
  if (!(start < end)) throw invalid(text, 'the first and the last byte, such as 0-499 or 500-');
  return { start, end };
}
