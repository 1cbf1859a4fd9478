import { setTimeout as delay } from 'node:timers/promises';
import type { Logger } from 'pino';
import { interval, map, merge } from 'rxjs';
import { fromEventObservable, setup } from 'xstate';
import type { OpenShard } from '../../cluster/logs.ts';
import type { Messenger } from '../../cluster/protocol/endpoint.ts';
import type { Halts } from '../../log/log-follower.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import type { Localstore } from '../../projections/localstore/localstore.ts';
import { backgroundTask } from '../background-task.ts';
import { type Listening, service } from '../service.ts';
import { Issuance, type IssuanceDeps } from './issuance.ts';

export type IssuerDeps = IssuanceDeps & {
  logger: Logger;
  messenger: Messenger;
  ledger: Ledger;
  localstore: Localstore;
  halts: Halts;
};

type Context = { deps: IssuerDeps; issuance: Issuance };

const FOLLOW_EVERY_MS = 2000;

function shardsToFollow({ logs, servers, halts }: IssuerDeps): OpenShard[] {
  return logs.shards.filter(
    ({ log, kind }) => kind.servedBy === 'issuer' && (halts.has(log) || servers.isFollowedHere(log)),
  );
}

/** Chunks a second, from which on a node counts as busy storing. */
const BUSY_RATE = 500;
/**
 * A standby's backlog prolongs a fail-over. A node that has never had the log is nobody's standby yet,
 * and its first chunks can take more than a second to arrive.
 */
const YIELDING = {
  standby: { secondsMax: 15, calmSeconds: 1 },
  newcomer: { secondsMax: 600, calmSeconds: 3 },
};

/** Where another node serves the shard, replaying it gives way to chunks that are arriving. */
async function follow(
  { servers, peers, localstore }: IssuerDeps,
  { runner }: OpenShard,
  signal: AbortSignal,
): Promise<void> {
  const { name } = runner.log;
  const isBehind = !servers.isServedHere(name) && (await runner.log.end()) > runner.cursor.position;
  const { secondsMax, calmSeconds } = YIELDING[peers.replayed.has(name) ? 'standby' : 'newcomer'];
  let calm = isBehind ? 0 : calmSeconds;
  for (let waited = 0; waited < secondsMax && calm < calmSeconds && !servers.isServedHere(name); waited++) {
    const before = localstore.reserveSize;
    await delay(1000, null, { signal });
    calm = localstore.reserveSize - before < BUSY_RATE ? calm + 1 : 0;
  }
  await servers.follow(runner);
}

/** Allocates batch slots and signs stamps. */
export const issuer = setup({
  types: {} as { input: IssuerDeps; context: Context; events: Listening | { type: 'Review' } },
  actors: {
    service,
    backgroundTask,
    reviews: fromEventObservable(({ input: { ledger, peers } }: { input: IssuerDeps }) =>
      merge(ledger.changed, peers.changed, interval(FOLLOW_EVERY_MS)).pipe(map(() => ({ type: 'Review' }))),
    ),
  },
  guards: {
    hasShards: ({ context }) => shardsToFollow(context.deps).length > 0,
    hasNoShards: ({ context }) => shardsToFollow(context.deps).length === 0,
  },
}).createMachine({
  id: 'issuer',
  context: ({ input }) => ({ deps: input, issuance: new Issuance(input) }),
  invoke: [
    { src: 'reviews', input: ({ context }) => context.deps },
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
    starting: { on: { Listening: [{ guard: 'hasShards', target: 'following' }, 'onCall'] } },
    onCall: { tags: 'ready', on: { Review: { guard: 'hasShards', target: 'following' } } },
    following: {
      tags: 'ready',
      on: { Review: { guard: 'hasNoShards', target: 'onCall' } },
      invoke: {
        src: 'backgroundTask',
        input: ({ context: { deps } }) => ({
          name: 'Following the stamps logs',
          logger: deps.logger,
          restMs: FOLLOW_EVERY_MS,
          run: (signal) => Promise.all(shardsToFollow(deps).map((shard) => follow(deps, shard, signal))),
        }),
      },
    },
  },
});
