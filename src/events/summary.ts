import type { Json } from './codec.ts';

// Events in a line, for people.

const UNTOLD = ['type', 'cause', 'signature', 'handover', 'takeover', 'uploadId', 'places', 'checkpointKey'];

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
    return typeof value === 'object' ? fieldsOf(value) : `${name}=${shortened(String(value)).slice(0, 60)}`;
  });
}
