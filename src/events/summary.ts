import type { Json } from '../codec/codec.ts';

// Events in a line, for people.

const UNTOLD = [
  'type',
  'cause',
  'signature',
  'handover',
  'takeover',
  'uploadId',
  'places',
  'checkpointKey',
  'publicKey',
  'timestampToken',
  'own',
  'wrapsHash',
];

export function shortened(text: string): string {
  return text.replace(/((?:0x)?[0-9a-f]{12})[0-9a-f]{20,}/g, '$1…');
}

/** Takes an event's JSON. A command shows as its effects, and a list as its length. */
export function summaryOf(json: Json): string {
  const event = json as Record<string, Json>;
  if (Array.isArray(event.effects) && event.effects.length > 0)
    return event.effects.map(summaryOf).join('; ');
  return [event.type, ...fieldsOf(event)].join(' ');
}

function fieldsOf(object: Record<string, Json>): string[] {
  return Object.entries(object).flatMap(([name, value]) => {
    if (UNTOLD.includes(name) || value === null || value === false || value === '') return [];
    if (Array.isArray(value)) return value.length > 0 ? `${name}=${value.length}` : [];
    return typeof value === 'object' ? fieldsOf(value) : `${name}=${textOf(name, String(value))}`;
  });
}

/** An id is shown so that a command can take it back. */
function textOf(name: string, value: string): string {
  // A stream's name stays whole, and an address loses the zeros that pad it to the length of a user key.
  if (name === 'versionId') return value;
  if (name === 'streamId') return value.replace(/^[^/]*/, shortened);
  return shortened(name === 'user' ? value.replace(/^0{24}(?!0{40})/, '0x') : value).slice(0, 60);
}
