import { setTimeout as delay } from 'node:timers/promises';
import { interval, map, merge } from 'rxjs';
import { fromEventObservable, setup } from 'xstate';
import type { OpenShard } from '../../cluster/logs.ts';
import { duty } from '../background-task.ts';
import type { Needs } from '../parts.ts';
import { type Listening, service } from '../service.ts';
import { Issuance, type IssuanceParts } from './issuance.ts';

export type IssuerParts = IssuanceParts & Needs<'ledger' | 'localstore' | 'halts'>;

type Context = { parts: IssuerParts; issuance: Issuance };

const FOLLOW_EVERY_MS = 2000;

function shardsToFollow({ logs, servers, halts }: IssuerParts): OpenShard[] {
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
  { servers, peers, localstore }: IssuerParts,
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
  types: {} as { input: IssuerParts; context: Context; events: Listening | { type: 'Review' } },
  actors: {
    service,
    duty,
    reviews: fromEventObservable(({ input: { ledger, peers } }: { input: IssuerParts }) =>
      merge(ledger.changed, peers.changed, interval(FOLLOW_EVERY_MS)).pipe(map(() => ({ type: 'Review' }))),
    ),
  },
  guards: {
    hasShards: ({ context }) => shardsToFollow(context.parts).length > 0,
    hasNoShards: ({ context }) => shardsToFollow(context.parts).length === 0,
  },
}).createMachine({
  id: 'issuer',
  context: ({ input }) => ({ parts: input, issuance: new Issuance(input) }),
  invoke: [
    { src: 'reviews', input: ({ context }) => context.parts },
    {
      src: 'service',
      input: ({ context }) => ({
        messenger: context.parts.messenger,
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
        src: 'duty',
        input: ({ context: { parts } }) => ({
          name: 'Following the stamps logs',
          logger: parts.logger,
          restMs: FOLLOW_EVERY_MS,
          run: (signal) => Promise.all(shardsToFollow(parts).map((shard) => follow(parts, shard, signal))),
        }),
      },
    },
  },
});
