import { Refusal } from '../base/refusal.ts';
import { isRedundancyLevel, type RedundancyLevel } from '../formats/swarm/redundancy/levels.ts';

/** Without a level there is no header, and the node's own level applies. */
export function redundancyHeader(level: RedundancyLevel | undefined): Record<string, string> {
  if (level === undefined) return {};
  if (isRedundancyLevel(level)) return { 'swarm-redundancy-level': String(level) };
  throw new Refusal('malformed', `The redundancy ${String(level)} is not valid. Give a level from 0 to 4.`);
}
