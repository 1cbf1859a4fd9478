import type { Refusal } from '../../base/refusal.ts';
import { areDistinct } from '../../formats/swarm/chunk.ts';
import type { RootCopy } from '../../formats/swarm/redundancy/root-copy.ts';
import { ruleBroken } from '../ledger/state.ts';

/** A root's copy follows from its bytes, so only its level can change, and that only rises. */
export function addsReplicas({ level }: RootCopy, recorded: RootCopy | null): boolean {
  return level > (recorded?.level ?? 0);
}

/** `recorded` has what is on record for each of the roots. */
export function checkRootCopies(
  roots: readonly RootCopy[],
  recorded: readonly (RootCopy | null)[],
): Refusal | null {
  const isSound =
    areDistinct(roots.map(({ root }) => root)) &&
    roots.every((each, index) => {
      const before = recorded[index] ?? null;
      return addsReplicas(each, before) && each.copy.equals(before?.copy ?? each.copy);
    });
  return isSound
    ? null
    : ruleBroken('each root must come once, with the same copy as before and a higher level');
}
