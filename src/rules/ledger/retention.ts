import { Refusal } from '../../base/refusal.ts';

// Which of the ledger's states a node can answer for.

/** A node keeps the states of the blocks from `oldest` up to, and without, `size`. */
export function checkRetained(
  { oldest, size }: { oldest: number; size: number },
  index: number,
): Refusal | null {
  if (index >= size)
    return new Refusal('not_found', `There is no block ${index} yet. The latest is ${size - 1}.`);
  if (index >= oldest) return null;
  const problem = `This node keeps the state from block ${oldest} on.`;
  return new Refusal('state_pruned', `${problem} Ask for a later one, or see --retain-roots.`);
}

/** Only pruning removes a trie node, so a missing one belongs to a state that is no longer kept. */
export function retainedNode(node: Buffer | null): Buffer | Refusal {
  const remedy = 'Ask for a later block, or see --retain-roots.';
  return node ?? new Refusal('state_pruned', `This node no longer has that state. ${remedy}`);
}
