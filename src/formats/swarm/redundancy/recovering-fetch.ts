import { mapKey } from '../../../base/bytes.ts';
import { at } from '../../../base/collections.ts';
import { orThrow, type Refusal } from '../../../base/refusal.ts';
import type { Chunk } from '../chunk.ts';
import type { FetchChunks } from '../joiner.ts';
import { type ChunkRead, isFound } from '../verified-chunks.ts';
import { type Group, membersOf } from './branches.ts';
import { type RebuildOptions, rebuildGroup, refusalFor, rootFromReplicas } from './rebuild.ts';

/** Bee's strategies, each at the index that its header gives it. */
export const STRATEGIES = ['none', 'data', 'prox', 'race'] as const;
export type Strategy = (typeof STRATEGIES)[number];

export type RecoveryOptions = RebuildOptions & {
  /** Hears of the chunks that were rebuilt, parities included. The read does not wait for it. */
  onRebuilt?: ((chunks: Chunk[]) => void) | undefined;
  /**
   * `race` asks for a whole group with its parities at once, which saves a round when chunks are missing.
   * The others ask only for what is read. In Bee too, none of them turns to a parity by itself.
   */
  strategy?: Strategy | undefined;
  /** Whether a strategy that meets a missing chunk gives way to `race`. It does by default. */
  fallback?: boolean | undefined;
};

type Outcomes = Map<string, Chunk | Refusal>;

/**
 * A fetch that rebuilds missing chunks from the group that its caller names, and a missing root from its
 * replicas. Where nothing is missing, it makes one call of `find` for each of its own.
 */
export function recoveringFetch(options: RecoveryOptions): FetchChunks {
  const { find, onRebuilt, strategy = 'data', fallback = true } = options;
  /** A walk may read one group in many slices. The entry goes when the walk has left the group. */
  const recoveries = new WeakMap<Group, Promise<Outcomes>>();

  async function recover(group: Group, asked: Buffer[], answers: ChunkRead[]): Promise<Outcomes> {
    const known = byAddress(asked, answers);
    const members = membersOf(group);
    const others = members.filter((address) => !known.has(mapKey(address)));
    for (const [key, read] of byAddress(others, others.length > 0 ? await find(others) : []))
      known.set(key, read);
    const { outcomes, rebuilt } = await rebuildGroup(group, pick(known, members), options);
    if (rebuilt.length > 0) onRebuilt?.(rebuilt);
    return byAddress(members, outcomes);
  }

  async function fromGroup(group: Group, addresses: Buffer[], reads?: ChunkRead[]): Promise<Chunk[]> {
    const recovery = recoveries.get(group) ?? recover(group, reads ? addresses : [], reads ?? []);
    recoveries.set(group, recovery);
    return copied(pick(await recovery, addresses).map((outcome) => orThrow(outcome)));
  }

  return async (addresses, place) => {
    const group = typeof place === 'object' && place.shape.level > 0 ? place : null;
    if (group && (strategy === 'race' || recoveries.has(group))) return fromGroup(group, addresses);
    const reads = await find(addresses);
    if (reads.every(isFound)) return reads;
    if (group && fallback) return fromGroup(group, addresses, reads);

    const chunks: Chunk[] = [];
    for (const [index, read] of reads.entries()) {
      if (isFound(read)) {
        chunks.push(read);
        continue;
      }
      const root = place === 'root' && (await rootFromReplicas(at(addresses, index), read, options));
      if (!root) throw refusalFor(at(addresses, index), read);
      onRebuilt?.([root]);
      chunks.push(root);
    }
    return chunks;
  };
}

/**
 * A download reuses the memory under each piece that it has sent, while later slices and `onRebuilt` may
 * still need the group. The copies lie side by side, so the joiner need not copy them again.
 */
function copied(chunks: Chunk[]): Chunk[] {
  const bytes = Buffer.concat(chunks.map(({ payload }) => payload));
  let end = 0;
  return chunks.map((chunk) => {
    end += chunk.payload.length;
    return { ...chunk, payload: bytes.subarray(end - chunk.payload.length, end) };
  });
}

function byAddress<T>(addresses: Buffer[], values: T[]): Map<string, T> {
  return new Map(addresses.map((address, index) => [mapKey(address), at(values, index)]));
}

function pick<T>(values: Map<string, T>, addresses: Buffer[]): T[] {
  return addresses.map((address) => {
    const value = values.get(mapKey(address));
    if (value === undefined) throw new RangeError('A chunk was asked for with a group that does not list it');
    return value;
  });
}
