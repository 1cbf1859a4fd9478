import { map } from 'rxjs';
import { enqueueActions, setup } from 'xstate';
import type { ServiceEndpoint } from '../../bus/service.ts';
import type { OpenShard } from '../../cluster/logs.ts';
import type { BackgroundTask } from '../background-task.ts';
import { backgroundTask } from '../background-task.ts';
import { events, type Listening, service } from '../service.ts';
import { Issuance, type IssuanceDeps } from './issuance.ts';
import type { ShardDeps } from './shard-follower.ts';
import { roleIn, roleReviews, shardFollower } from './shard-follower.ts';
import { LifecycleSweeps, lifecycleEndpoints } from './vaults/lifecycle.ts';
import { multipartEndpoints } from './vaults/multiparts.ts';
import { objectEndpoints } from './vaults/objects.ts';
import { abandonOrphans, vaultUploadEndpoints } from './vaults/uploads.ts';
import { VaultAccess } from './vaults/vault-access.ts';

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

function endpointsIn({ deps, issuance }: Context): ServiceEndpoint[] {
  const vaults = new VaultAccess(deps);
  return [
    ...issuance.endpoints,
    ...vaultUploadEndpoints(vaults),
    ...objectEndpoints(vaults),
    ...multipartEndpoints(vaults),
    ...lifecycleEndpoints(vaults),
  ];
}

function orphanSearch({ deps }: Context): BackgroundTask {
  return {
    name: 'Abandoning uploads to vaults',
    logger: deps.logger,
    restMs: 2000,
    run: () => abandonOrphans(deps),
  };
}

function lifecycleSweeps({ deps }: Context): BackgroundTask {
  const sweeps = new LifecycleSweeps(new VaultAccess(deps));
  return {
    name: 'Carrying out lifecycle rules',
    logger: deps.logger,
    restMs: 5000,
    run: (signal) => sweeps.round(signal),
  };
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

/** Allocates batch slots, signs stamps and keeps the vaults. */
export const issuer = setup({
  types: {} as { input: IssuerDeps; context: Context; events: IssuerEvent },
  actors: { service, events, shardFollowers, backgroundTask },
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
        description: 'Allocates batch slots, signs stamps and keeps the vaults',
        endpoints: endpointsIn(context),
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
      description:
        "Runs a follower for each shard, abandons uploads that no node runs any more, and carries out vaults' lifecycle rules.",
      tags: 'ready',
      on: { ShardsLost: 'onCall' },
      invoke: [
        { src: 'shardFollowers', input: ({ context }) => context.deps },
        { src: 'backgroundTask', input: ({ context }) => orphanSearch(context) },
        { src: 'backgroundTask', input: ({ context }) => lifecycleSweeps(context) },
      ],
    },
  },
});
