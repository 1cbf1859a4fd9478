import { Refusal } from '../base/refusal.ts';

/** Refuses what the rules in force do not know yet. `what` names it, as the subject of a sentence. */
export function checkVersion(what: string, since: number, inForce: number): Refusal | null {
  if (since <= inForce) return null;
  const problem = `${what} needs version ${since} of the rules, and version ${inForce} is in force.`;
  return new Refusal('upgrade_needed', `${problem} Once every node runs this Skep, run "skep upgrade".`);
}
