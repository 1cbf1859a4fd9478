import { quote, Refusal } from '../refusal.ts';

const ISO_TIME =
  /^(?<date>\d{4}-\d\d-\d\d)(?:[T ](?<clock>\d\d?:\d\d)(?<seconds>:\d\d)?(?<fraction>[.,]\d+)?)? ?(?<zone>Z|UTC|GMT|(?:UTC|GMT)?(?<sign>[+-])(?<hours>[01]?\d|2[0-3])(?::?(?<minutes>[0-5]\d))?)?$/i;

/**
 * Milliseconds since 1970, or null if the text does not have the form of an ISO 8601 date or time. A date
 * alone is its start in UTC. `Date.parse` would turn 30 February into 2 March, and guess a missing zone.
 */
export function parseIsoTime(text: string): number | null {
  const parts = ISO_TIME.exec(text)?.groups;
  if (!parts || (parts.fraction && !parts.seconds) || (parts.sign && !parts.clock)) return null;
  const {
    date,
    clock = '00:00',
    seconds = ':00',
    fraction = '.0',
    zone,
    sign,
    hours = 0,
    minutes = 0,
  } = parts;
  const written = `${date}T${clock.padStart(5, '0')}${seconds}.${fraction.slice(1, 4).padEnd(3, '0')}`;
  const [dayStart, time] = [new Date(`${date}T00:00Z`), Date.parse(`${written}Z`)];
  if (Number.isNaN(time) || dayStart.toISOString().slice(0, 10) !== date)
    throw new Refusal(
      'malformed',
      `${quote(text)} is not valid: there is no such day or time. Give YEAR-MONTH-DAY.`,
    );
  // Where local time is UTC, the two readings are the same.
  if (parts.clock && !zone && Date.parse(written) !== time) {
    throw new Refusal(
      'malformed',
      `${quote(text)} has no time zone, so it may be local time or UTC. Add Z for UTC, or an offset such as +01:00.`,
    );
  }
  return time - (sign === '-' ? -1 : 1) * (Number(hours) * 60 + Number(minutes)) * 60_000;
}
