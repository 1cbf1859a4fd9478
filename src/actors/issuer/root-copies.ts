import type { ServiceEndpoint } from '../../bus/service.ts';
import type { Messenger } from '../../cluster/protocol/endpoint.ts';
import { ROOT_COPIES } from '../../cluster/protocol/endpoints.ts';
import { findRootCopies, readRootCopies } from '../../projections/stamps/root-copies.ts';
import { addsReplicas } from '../../rules/stamps/root-copies.ts';
import type { ShardAccess } from './bookkeeping.ts';

export function rootCopyEndpoints(messenger: Messenger, shards: ShardAccess): ServiceEndpoint[] {
  return [
    messenger.answer(ROOT_COPIES.write, ({ roots }) => {
      const [first] = roots;
      if (!first) return {};
      return shards.submit(first.root, async ({ rows }) => {
        const recorded = await readRootCopies(
          rows,
          roots.map(({ root }) => root),
        );
        const added = roots.filter((each, index) => addsReplicas(each, recorded[index] ?? null));
        return added.length > 0 ? { type: 'RootsCopied', roots: added } : null;
      });
    }),
    messenger.answer(ROOT_COPIES.read, async ({ shard, addresses }) => ({
      roots: await findRootCopies((await shards.latestOf(shard)).store, addresses),
    })),
  ];
}
