import { messageOf, Refusal } from '../refusal.ts';

const [QUOTE, BACKSLASH] = [0x22, 0x5c];

/** Measures JSON before it is parsed, so that an absurd document costs no memory. It does not validate. */
export function jsonShapeOf(json: Buffer): { depth: number; values: number } {
  const shape = { depth: 0, values: 1 };
  for (let offset = 0, depth = 0; offset < json.length; offset++) {
    const byte = (json[offset] as number) | 0x20; // Brackets become braces.
    if (json[offset] === QUOTE) offset = closingQuote(json, offset);
    else if (byte === 0x7b) shape.depth = Math.max(shape.depth, ++depth);
    else if (byte === 0x7d) depth--;
    else if (byte === 0x2c) shape.values++;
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

/** `what` starts a sentence. A byte-order mark is passed over. */
export function parseJson(json: Buffer | string, what: string, valuesMax = 100_000): unknown {
  const bytes = typeof json === 'string' ? Buffer.from(json) : json;
  const { depth, values } = jsonShapeOf(bytes);
  if (depth > DEPTH_MAX || values > valuesMax) {
    throw new Refusal(
      'too_large',
      `${what} is nested more than ${DEPTH_MAX} deep, or has more than ${valuesMax} values. Send less.`,
    );
  }
  try {
    return JSON.parse(bytes.toString().replace(/^\ufeff/, ''));
  } catch (cause) {
    throw new Refusal('malformed', `${what} is not JSON: ${messageOf(cause).slice(0, 200)}`, { cause });
  }
}
