import { Refusal } from '../refusal.ts';
import { positionOf } from './characters.ts';
import { decodeText, encodingOf } from './encodings.ts';
import { JsonError, type JsonPath, readJson } from './json-reader.ts';

type JsonShape = { depth: number; values: number; members: number };
type KeptMember = { name: string; isAt(path: JsonPath): boolean };

const [QUOTE, COLON, BACKSLASH] = [0x22, 0x3a, 0x5c];

/** Measures JSON before it is parsed, so that an absurd document costs no memory. It does not validate. */
export function jsonShapeOf(json: Buffer): JsonShape {
  const shape = { depth: 0, values: 1, members: 0 };
  for (let offset = 0, depth = 0; offset < json.length; offset++) {
    const byte = (json[offset] as number) | 0x20; // Brackets become braces.
    if (json[offset] === QUOTE) offset = closingQuote(json, offset);
    else if (byte === 0x7b) shape.depth = Math.max(shape.depth, ++depth);
    else if (byte === 0x7d) depth--;
    else if (byte === 0x2c) shape.values++;
    else if (json[offset] === COLON) shape.members++;
  }
  return shape;
}

function closingQuote(json: Buffer, opening: number): number {
  for (let offset = json.indexOf(QUOTE, opening + 1); offset >= 0; offset = json.indexOf(QUOTE, offset + 1)) {
    let escapes = 0;
    while (json[offset - 1 - escapes] === BACKSLASH) escapes++;
    if (escapes % 2 === 0) return offset;
  }
  return json.length;
}

const DEPTH_MAX = 72;
const VALUES_MAX = 100_000;

/**
 * Refuses what `JSON.parse` would quietly change: bytes that are not text, and a name that is given
 * twice. `what` starts the refusal's sentence, which never quotes a value. A byte-order mark is passed over.
 */
export function parseJson(json: Buffer | string, what: string, valuesMax = VALUES_MAX): unknown {
  return parse(json, what, valuesMax);
}

/** As `parseJson`, but where `source` says so, a member comes back as the `JsonSource` that was written. */
export function parseJsonKeeping(json: Buffer | string, what: string, source: KeptMember): unknown {
  return parse(json, what, VALUES_MAX, source);
}

/** For JSON that is stored already, which must stay readable however its writer erred. */
export function parseStoredJson(json: Buffer, what: string): unknown {
  requireModestShape(json, what, VALUES_MAX);
  try {
    return JSON.parse(json.toString().replace(/^\ufeff/, ''));
  } catch (cause) {
    throw new Refusal('malformed', `${what} is not JSON.`, { cause });
  }
}

function parse(json: Buffer | string, what: string, valuesMax: number, source?: KeptMember): unknown {
  const text = typeof json === 'string' ? json.replace(/^\ufeff/, '') : decodeText(json, what);
  const isUtf8 = typeof json !== 'string' && encodingOf(json) === 'utf-8';
  const { members } = requireModestShape(isUtf8 ? json : Buffer.from(text), what, valuesMax);
  try {
    // The counts differ if a name is repeated or a member is to be kept. Only then is the slow reader needed.
    const value = JSON.parse(text);
    if (countMembers(value, source?.name) === members) return value;
  } catch {
    // The slow reader says what is wrong, and where.
  }
  try {
    return readJson(text, (path) => source !== undefined && path.at(-1) === source.name && source.isAt(path));
  } catch (cause) {
    if (!(cause instanceof JsonError)) throw cause;
    const where = positionOf(text, cause.offset);
    throw new Refusal('malformed', `${what} is not JSON: at ${where}, ${cause.message}.`, { cause });
  }
}

function requireModestShape(json: Buffer, what: string, valuesMax: number): JsonShape {
  const shape = jsonShapeOf(json);
  if (shape.depth <= DEPTH_MAX && shape.values <= valuesMax) return shape;
  throw new Refusal(
    'too_large',
    `${what} is nested more than ${DEPTH_MAX} deep, or has more than ${valuesMax} values. Send less.`,
  );
}

function countMembers(value: unknown, exceptName: string | undefined): number {
  if (typeof value !== 'object' || value === null) return 0;
  let count = 0;
  if (Array.isArray(value)) {
    for (const item of value) count += countMembers(item, exceptName);
  } else {
    for (const name in value)
      if (name !== exceptName)
        count += 1 + countMembers((value as Record<string, unknown>)[name], exceptName);
  }
  return count;
}
