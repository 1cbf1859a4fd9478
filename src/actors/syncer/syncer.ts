import {
  distinctUntilChanged,
  filter,
  finalize,
  map,
  merge,
  type Observable,
  pairwise,
  startWith,
  tap,
} from 'rxjs';
import { setup } from 'xstate';
import { SYNCER } from '../../cluster/protocol/sync.ts';
import { Scheduler } from '../../cluster/scheduler.ts';
import { isSameArea } from '../../formats/swarm/overlay.ts';
import { type BackgroundTask, backgroundTask } from '../background-task.ts';
import { feed, type Listening, type Service, service } from '../service.ts';
import { Exchange, type ExchangeDeps } from './exchange.ts';
import { heartbeats, type PresenceDeps, reviewMembership } from './presence.ts';
import { Puller } from './puller.ts';
import { pushEndpoints, pushUnsynced, topologyChanges } from './push.ts';
import { RecentStampRefs } from './recent-stamp-references.ts';
import { type RepairDeps, repairLost, SCRUB_STEP_MS, Scrubber, sweepArea } from './repair.ts';
import { type RetrievalDeps, retrievalEndpoint } from './retrieval.ts';
import { StrandedChunks, type StrandedDeps } from './stranded.ts';
import { reserveProvider } from './stream-provider.ts';
import { StreamServer } from './stream-server.ts';

export type SyncerDeps = ExchangeDeps & PresenceDeps & RepairDeps & RetrievalDeps & StrandedDeps;

/** Frames that are read or stored for peers at once, and that may wait at each priority. */
const FRAMES_UNDER_WAY = 10;
const FRAMES_WAITING_MAX = 64;
const REPAIR_RETRY_MS = 10_000;

/** One run of the syncer: its pieces, and how they fit together. */
class Sync {
  private readonly scheduler = new Scheduler(FRAMES_UNDER_WAY, FRAMES_WAITING_MAX);
  private readonly exchange: Exchange;
  private readonly streamServer: StreamServer;
  private readonly scrubber: Scrubber;
  private readonly stranded: StrandedChunks;
  private readonly recent = new RecentStampRefs();
  readonly puller: Puller;

  constructor(private readonly deps: SyncerDeps) {
    this.exchange = new Exchange(deps);
    const providers = [reserveProvider(deps.localstore, this.exchange, this.recent)];
    this.streamServer = new StreamServer(deps, providers, this.scheduler);
    this.puller = new Puller(deps, providers);
    this.scrubber = new Scrubber(deps);
    this.stranded = new StrandedChunks(deps);
  }

  get service(): Service {
    const { deps, exchange, scheduler } = this;
    const { messenger } = deps;
    const endpoints = [
      messenger.answer(SYNCER.ping, () => ({})),
      messenger.answer(SYNCER.progress, () => ({
        backlog: this.backlog,
        rosterVersion: deps.ledger.roster.version,
        pulledPerMinute: Math.round(this.puller.chunksPerSecond * 60),
      })),
      messenger.answer(SYNCER.losses, () => {
        const { chunks, example } = this.stranded.lost;
        return { damaged: deps.localstore.totals.lost, stranded: chunks, example };
      }),
      retrievalEndpoint(deps, scheduler),
      ...pushEndpoints(deps, exchange, scheduler),
      ...this.streamServer.endpoints,
    ];
    return {
      messenger,
      actor: 'syncer',
      description: 'Push sync, pull sync, retrieval and repair',
      endpoints,
    };
  }

  get presence(): Observable<unknown> {
    return heartbeats(this.deps, () => this.backlog).pipe(finalize(() => this.streamServer.quit()));
  }

  get pulling(): Observable<unknown> {
    return merge(
      this.deps.localstore.changed.pipe(tap((changes) => this.recent.note(changes))),
      this.puller.run(),
    );
  }

  get tasks(): Record<'push' | 'sweep' | 'repair' | 'scrub' | 'stranded' | 'membership', BackgroundTask> {
    const { deps } = this;
    const { logger, localstore } = deps;
    const totals = localstore.changed.pipe(map((changes) => changes.totals));
    const areaChanges = totals.pipe(
      map(({ areaVersion }) => areaVersion),
      distinctUntilChanged(),
    );
    const losses = totals.pipe(
      startWith(localstore.totals),
      pairwise(),
      filter(([before, after]) => after.lost > before.lost),
    );
    return {
      push: { name: 'Pushing', logger, restMs: 0, run: (signal) => pushUnsynced(deps, signal) },
      sweep: {
        name: 'Sweeping the area',
        logger,
        restMs: 60_000,
        wakeOn: areaChanges,
        run: (signal) => sweepArea(deps, signal),
      },
      repair: {
        name: 'Repairing',
        logger,
        restMs: REPAIR_RETRY_MS,
        wakeOn: merge(losses, topologyChanges(deps)),
        run: (signal) => repairLost(deps, signal),
      },
      scrub: {
        name: 'Scrubbing',
        logger,
        restMs: SCRUB_STEP_MS,
        run: (signal) => this.scrubber.step(signal),
      },
      stranded: {
        name: 'Searching for stranded chunks',
        logger,
        restMs: 500,
        run: (signal) => this.stranded.round({ isPulling: this.puller.backlog > 0 }, signal),
      },
      membership: { name: 'Reviewing the members', logger, restMs: 1000, run: () => reviewMembership(deps) },
    };
  }

  /** The copies that this node still has to make or fetch. What it has not checked yet counts in full. */
  private get backlog(): number {
    const { localstore, ledger, peers } = this.deps;
    const { lost, unsynced, area, areaVersion, sweptVersion } = localstore.totals;
    const isSettled =
      sweptVersion === areaVersion && isSameArea(area, ledger.roster.placement.areaOf(peers.overlay));
    const unchecked = isSettled && !this.scrubber.isAssessingLoss ? 0 : localstore.reserveSize;
    return lost + unsynced + unchecked + this.puller.backlog + this.stranded.backlog;
  }
}

/** Brings every chunk to its replicas and keeps it there. */
export const syncer = setup({
  types: {} as { input: SyncerDeps; context: { sync: Sync }; events: Listening },
  actors: { service, backgroundTask, feed },
}).createMachine({
  id: 'syncer',
  context: ({ input }) => ({ sync: new Sync(input) }),
  invoke: { src: 'service', input: ({ context }) => context.sync.service },
  initial: 'starting',
  states: {
    starting: { on: { Listening: 'syncing' } },
    syncing: {
      tags: 'ready',
      type: 'parallel',
      states: {
        announcing: {
          invoke: [
            { src: 'feed', input: ({ context }) => context.sync.presence },
            { src: 'backgroundTask', input: ({ context }) => context.sync.tasks.membership },
          ],
        },
        pushing: {
          invoke: [
            { src: 'backgroundTask', input: ({ context }) => context.sync.tasks.push },
            { src: 'backgroundTask', input: ({ context }) => context.sync.tasks.sweep },
          ],
        },
        pulling: { invoke: { src: 'feed', input: ({ context }) => context.sync.pulling } },
        repairing: {
          invoke: [
            { src: 'backgroundTask', input: ({ context }) => context.sync.tasks.repair },
            { src: 'backgroundTask', input: ({ context }) => context.sync.tasks.scrub },
            { src: 'backgroundTask', input: ({ context }) => context.sync.tasks.stranded },
          ],
        },
      },
    },
  },
});
