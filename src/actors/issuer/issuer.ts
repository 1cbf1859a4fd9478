import { map } from 'rxjs';
import { enqueueActions, setup } from 'xstate';
import type { OpenShard } from '../../cluster/logs.ts';
import { events, type Listening, service } from '../service.ts';
import { Issuance, type IssuanceDeps } from './issuance.ts';
import type { ShardDeps } from './shard-follower.ts';
import { roleIn, roleReviews, shardFollower } from './shard-follower.ts';

export type IssuerDeps = IssuanceDeps & ShardDeps;

type Context = { deps: IssuerDeps; issuance: Issuance };
type IssuerEvent = Listening | { type: 'ShardsGained' | 'ShardsLost' };

/** Those that an upgrade has yet to bring are among them, and rest until then. */
function ownShards({ logs }: ShardDeps): OpenShard[] {
  return logs.allShards.filter(({ kind }) => kind.servedBy === 'issuer');
}

function hasShards(deps: ShardDeps): boolean {
  return ownShards(deps).some((shard) => roleIn(deps, shard) !== 'Rest');
}

const shardFollowers = setup({
  types: {} as { input: ShardDeps; context: { deps: ShardDeps } },
  actors: { shardFollower },
}).createMachine({
  context: ({ input }) => ({ deps: input }),
  entry: enqueueActions(({ context: { deps }, enqueue }) => {
    for (const shard of ownShards(deps))
      enqueue.spawnChild('shardFollower', { id: shard.log, input: { deps, shard } });
  }),
});

/** Allocates batch slots and signs stamps. */
export const issuer = setup({
  types: {} as { input: IssuerDeps; context: Context; events: IssuerEvent },
  actors: { service, events, shardFollowers },
  guards: { hasShards: ({ context }) => hasShards(context.deps) },
}).createMachine({
  id: 'issuer',
  context: ({ input }) => ({ deps: input, issuance: new Issuance(input) }),
  invoke: [
    {
      src: 'events',
      input: ({ context: { deps } }) =>
        roleReviews(deps).pipe(map(() => ({ type: hasShards(deps) ? 'ShardsGained' : 'ShardsLost' }))),
    },
    {
      src: 'service',
      input: ({ context }) => ({
        messenger: context.deps.messenger,
        actor: 'issuer',
        description: 'Allocates batch slots and signs stamps',
        endpoints: context.issuance.endpoints,
      }),
    },
  ],
  initial: 'starting',
  states: {
    starting: {
      description: 'Does not answer yet.',
      on: { Listening: [{ guard: 'hasShards', target: 'following' }, 'onCall'] },
    },
    onCall: {
      description: 'Follows no log. If it is asked, it first catches up with that shard.',
      tags: 'ready',
      on: { ShardsGained: 'following' },
    },
    following: {
      description: 'Runs a follower for each shard.',
      tags: 'ready',
      on: { ShardsLost: 'onCall' },
      invoke: { src: 'shardFollowers', input: ({ context }) => context.deps },
    },
  },
});
