import { setTimeout as delay } from 'node:timers/promises';
import type { Logger } from 'pino';
import { distinctUntilChanged, filter, interval, map, merge, type Observable, startWith } from 'rxjs';
import { setup } from 'xstate';
import type { LogServers } from '../../cluster/log-servers.ts';
import type { Logs, OpenShard } from '../../cluster/logs.ts';
import type { Peers } from '../../cluster/peers.ts';
import type { Halts } from '../../log/halts.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import type { Localstore } from '../../projections/localstore/localstore.ts';
import type { BackgroundTask } from '../background-task.ts';
import { backgroundTask } from '../background-task.ts';
import { events } from '../service.ts';

export type ShardDeps = {
  logger: Logger;
  ledger: Ledger;
  localstore: Localstore;
  logs: Logs;
  halts: Halts;
  servers: LogServers;
  peers: Peers;
};

type Context = { deps: ShardDeps; shard: OpenShard };
type Role = 'Serve' | 'StandBy' | 'Rest';

const FOLLOW_EVERY_MS = 2000;
/** Heartbeats say who has replayed a log, and nothing announces a change in that. */
const REVIEW_EVERY_MS = 1000;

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

/** A halted log is followed too, because only reading it shows that it is whole again. */
export function roleIn({ ledger, servers, halts }: ShardDeps, { log, kind }: OpenShard): Role {
  if (kind.events.since > ledger.rulesVersion) return 'Rest';
  if (servers.isServedHere(log)) return 'Serve';
  return halts.has(log) || servers.isFollowedHere(log) ? 'StandBy' : 'Rest';
}

/** Fires whenever this node's role in a shard may have changed. */
export function roleReviews({ ledger, peers }: ShardDeps): Observable<unknown> {
  const rosterChanges = ledger.changed.pipe(filter(({ members }) => members.length > 0));
  return merge(rosterChanges, peers.changed, interval(REVIEW_EVERY_MS));
}

/** Waits until few chunks arrive, unless there is nothing to replay. */
async function giveWay(
  { deps: { peers, localstore }, shard: { log, runner } }: Context,
  signal: AbortSignal,
): Promise<void> {
  if ((await runner.log.end()) <= runner.cursor.position) return;
  const { secondsMax, calmSeconds } = YIELDING[peers.replayed.has(log) ? 'standby' : 'newcomer'];
  for (let [waited, calm] = [0, 0]; waited < secondsMax && calm < calmSeconds; waited++) {
    const before = localstore.reserveSize;
    await delay(1000, null, { signal });
    calm = localstore.reserveSize - before < BUSY_RATE ? calm + 1 : 0;
  }
}

function following(
  { deps, shard }: Context,
  before?: (signal: AbortSignal) => Promise<void>,
): BackgroundTask {
  return {
    name: `Following log ${shard.log}`,
    logger: deps.logger,
    restMs: FOLLOW_EVERY_MS,
    async run(signal) {
      await before?.(signal);
      await deps.servers.follow(shard.runner);
    },
  };
}

/** Keeps one shard's projection as fresh as this node's role in it needs. */
export const shardFollower = setup({
  types: {} as { input: Context; context: Context; events: { type: Role } },
  actors: { backgroundTask, events },
}).createMachine({
  id: 'shardFollower',
  context: ({ input }) => input,
  tags: 'listed',
  invoke: {
    src: 'events',
    input: ({ context: { deps, shard } }) =>
      roleReviews(deps).pipe(
        startWith(null),
        map(() => roleIn(deps, shard)),
        distinctUntilChanged(),
        map((type) => ({ type })),
      ),
  },
  initial: 'resting',
  states: {
    resting: { description: 'Does not read the log.', on: { Serve: 'serving', StandBy: 'standingBy' } },
    standingBy: {
      description: 'Replays the log, but gives way to chunks that are arriving.',
      invoke: {
        src: 'backgroundTask',
        input: ({ context }) => following(context, (signal) => giveWay(context, signal)),
      },
      on: { Serve: 'serving', Rest: 'resting' },
    },
    serving: {
      description: "Replays the log without delay, because the shard's requests come to this node.",
      invoke: { src: 'backgroundTask', input: ({ context }) => following(context) },
      on: { StandBy: 'standingBy', Rest: 'resting' },
    },
  },
});
