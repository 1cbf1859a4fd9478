import { mapKey } from '../base/bytes.ts';
import { at, groupBy, slices } from '../base/collections.ts';
import { ROOT_COPIES_MAX } from '../events/stamps.ts';
import type { RootCopy } from '../formats/swarm/redundancy/root-copy.ts';
import { shardOf } from '../log/names.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import type { Issuers } from './log-servers.ts';
import { ROOT_COPIES } from './protocol/endpoints.ts';

// The record of which roots have a second copy. Each stands in the stamps log that its root falls into.

export type RootCopyDeps = { ledger: Ledger; issuers: Issuers };

/** The version of the rules that brought erasure coding. */
export const CODING_SINCE = 2;

export async function recordRootCopies(deps: RootCopyDeps, copies: readonly RootCopy[]): Promise<void> {
  const distinct = [...new Map(copies.map((each) => [mapKey(each.root), each])).values()];
  await Promise.all(
    requestsFor(deps, distinct, ({ root }) => root).map(({ items: roots }) =>
      deps.issuers.ask(at(roots, 0).root, ROOT_COPIES.write, { roots }),
    ),
  );
}

/** The records of those roots that have one, in any order. */
export async function copiesOfRoots(deps: RootCopyDeps, roots: readonly Buffer[]): Promise<RootCopy[]> {
  if (deps.ledger.rulesVersion < CODING_SINCE) return [];
  const asks = requestsFor(deps, roots, (root) => root).map(async ({ shard, items: addresses }) => {
    const reply = await deps.issuers.ask(at(addresses, 0), ROOT_COPIES.read, { shard, addresses });
    return reply.roots.flatMap((found, index) => (found?.root.equals(at(addresses, index)) ? found : []));
  });
  return (await Promise.all(asks)).flat();
}

/** The record for each address of a root, a copy or a replica. Only a root's names its shard, so all are asked. */
export async function rootCopiesAt(
  { ledger, issuers }: RootCopyDeps,
  wanted: readonly Buffer[],
): Promise<(RootCopy | null)[]> {
  if (ledger.rulesVersion < CODING_SINCE) return wanted.map(() => null);
  const found: (RootCopy | null)[] = [];
  for (const addresses of slices(wanted, ROOT_COPIES_MAX)) {
    const replies = await issuers.askAll(ROOT_COPIES.read, (shard) => ({ shard, addresses }));
    for (const index of addresses.keys())
      found.push(replies.find(({ roots }) => roots[index])?.roots[index] ?? null);
  }
  return found;
}

function requestsFor<T>(
  { ledger }: RootCopyDeps,
  all: readonly T[],
  rootOf: (item: T) => Buffer,
): { shard: number; items: T[] }[] {
  return [...groupBy(all, (item) => shardOf(rootOf(item), ledger.cluster.stampShards))].flatMap(
    ([shard, share]) => [...slices(share, ROOT_COPIES_MAX)].map((items) => ({ shard, items })),
  );
}
