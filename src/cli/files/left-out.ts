import { quote } from '../../base/refusal.ts';
import { followLinks } from '../../formats/swarm/manifest-links.ts';
import { note } from '../terminal/output.ts';

/** Something that `put` did not store, or `get` did not write. `reason` is a clause, such as "it is a FIFO". */
export type LeftOut = { path: string; reason: string };

export function noteLeftOut(all: LeftOut[]): void {
  for (const { path, reason } of all) note(`warning: ${quote(path, 300)} is left out, because ${reason}.`);
}

/** The paths of the links that lead out of their folder, also by way of other links. */
export async function linksLeadingOut(targets: Map<string, string>): Promise<Set<string>> {
  const outside = new Set<string>();
  for (const path of targets.keys()) {
    const destination = await followLinks(path, (place) => targets.get(place));
    // A loop leads nowhere, and so does no harm.
    if ('problem' in destination && destination.problem !== 'loop') outside.add(path);
  }
  return outside;
}
