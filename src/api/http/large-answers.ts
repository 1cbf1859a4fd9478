import type { ServerResponse } from 'node:http';
import { Refusal } from '../../base/refusal.ts';

/** A client that reads slowly keeps about a MiB of its answer in memory. */
export const LARGE_ANSWERS_MAX = 200;

let underWay = 0;

/** Takes places until the answer has gone out, a place being a MiB. Returns how many are taken now. */
export function beginLargeAnswer({ raw }: { raw: ServerResponse }, places = 1): number {
  if (underWay + places > LARGE_ANSWERS_MAX)
    throw new Refusal('overloaded', 'Too many large downloads are under way. Try again shortly.');
  if (raw.destroyed) return underWay + places;
  underWay += places;
  raw.once('close', () => {
    underWay -= places;
  });
  return underWay;
}
