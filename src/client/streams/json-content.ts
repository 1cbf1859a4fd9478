import { messageOf, Refusal } from '../../base/refusal.ts';

/** `JSON.stringify`, except that it refuses a value which that would turn into `null` or `{}`. */
export function jsonTextOf(data: unknown): string {
  try {
    const text: string | undefined = JSON.stringify(data);
    if (text === undefined) throw new Error(`it is of type ${typeof data}`);
    // A replacer is slow, so it runs only if the text shows that something may have been lost.
    return text.includes('null') || text.includes('{}') ? JSON.stringify(data, requireJsonForm) : text;
  } catch (cause) {
    const problem = messageOf(cause).split('\n')[0];
    throw new Refusal('malformed', `That has no JSON form: ${problem}. Publish a JSON value, or bytes.`, {
      cause,
    });
  }
}

function requireJsonForm(_name: string, value: unknown): unknown {
  if (typeof value === 'number' && !Number.isFinite(value)) throw new Error(`it holds ${value}`);
  const opaque = [Map, Set, ArrayBuffer, DataView, Promise].find((type) => value instanceof type);
  if (opaque) throw new Error(`it holds a value of type ${opaque.name}`);
  return value;
}
