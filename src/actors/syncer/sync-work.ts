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
import type { AnyActorRef } from 'xstate';
import { SYNCER } from '../../cluster/protocol/sync.ts';
import { Scheduler } from '../../cluster/scheduler.ts';
import { isSameArea } from '../../formats/swarm/overlay.ts';
import type { Halts } from '../../log/halts.ts';
import type { BackgroundTask } from '../background-task.ts';
import type { Service } from '../service.ts';
import { unlessHalted } from '../service.ts';
import { Exchange, type ExchangeDeps } from './exchange.ts';
import { heartbeats, type PresenceDeps, reviewMembership } from './presence.ts';
import { Pulls } from './puller.ts';
import { pushEndpoints, pushUnsynced, topologyChanges } from './push.ts';
import { Rebuilding, type RebuildingDeps } from './rebuilding.ts';
import { RecentStampRefs } from './recent-stamp-references.ts';
import { assessLoss, type RepairDeps, repairLost, SCRUB_STEP_MS, Scrubber, sweepArea } from './repair.ts';
import { type RetrievalDeps, retrievalEndpoint } from './retrieval.ts';
import { StrandedChunks, type StrandedDeps } from './stranded.ts';
import { reserveProvider } from './stream-provider.ts';
import { StreamServer } from './stream-server.ts';

export type SyncerDeps = ExchangeDeps &
  PresenceDeps &
  RebuildingDeps &
  RepairDeps &
  RetrievalDeps &
  StrandedDeps & { halts: Halts };

/** Frames that are read or stored for peers at once, and that may wait at each priority. */
const FRAMES_UNDER_WAY = 10;
const FRAMES_WAITING_MAX = 64;
const REPAIR_RETRY_MS = 10_000;
const REBUILD_REST_MS = 1000;

export type LossEvent = { type: 'LossFound' | 'LossAssessed' };

/** What the syncer's states can run, and the pieces that this work shares. */
export class SyncWork {
  private readonly scheduler = new Scheduler(FRAMES_UNDER_WAY, FRAMES_WAITING_MAX);
  private readonly exchange: Exchange;
  private readonly streamServer: StreamServer;
  private readonly scrubber: Scrubber;
  private readonly rebuilding: Rebuilding;
  private readonly stranded: StrandedChunks;
  private readonly recent = new RecentStampRefs();
  readonly pulls: Pulls;

  constructor(
    readonly deps: SyncerDeps,
    private readonly syncer: AnyActorRef,
  ) {
    this.exchange = new Exchange(deps);
    const providers = [reserveProvider(deps.localstore, this.exchange, this.recent)];
    this.streamServer = new StreamServer(deps, providers, this.scheduler);
    this.pulls = new Pulls(deps, providers);
    this.scrubber = new Scrubber(deps);
    this.rebuilding = new Rebuilding(deps);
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
        pulledPerMinute: Math.round(this.pulls.chunksPerSecond * 60),
      })),
      messenger.answer(SYNCER.losses, () => {
        const { chunks, example } = this.stranded.lost;
        return { damaged: deps.localstore.totals.lost, stranded: chunks, example };
      }),
      retrievalEndpoint(deps, scheduler),
      ...pushEndpoints(deps, exchange, scheduler, unlessHalted(this.syncer, deps.halts)),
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

  get arrivals(): Observable<unknown> {
    return this.deps.localstore.changed.pipe(tap((changes) => this.recent.note(changes)));
  }

  get tasks(): Record<
    'push' | 'sweep' | 'repair' | 'rebuild' | 'scrub' | 'loss' | 'stranded' | 'membership',
    BackgroundTask
  > {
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
        run: (signal) => this.rebuilding.offer(repairLost(deps, signal)),
      },
      rebuild: {
        name: 'Rebuilding',
        logger,
        restMs: REBUILD_REST_MS,
        wakeOn: this.rebuilding.offered,
        run: (signal) => this.rebuilding.round(signal),
      },
      scrub: {
        name: 'Scrubbing',
        logger,
        restMs: SCRUB_STEP_MS,
        run: async (signal) =>
          (await deps.chunks.slots.hasLoss())
            ? this.syncer.send({ type: 'LossFound' })
            : this.scrubber.step(signal),
      },
      loss: {
        name: 'Checking every chunk',
        logger,
        restMs: SCRUB_STEP_MS,
        run: (signal) => assessLoss(deps, signal).then(() => this.syncer.send({ type: 'LossAssessed' })),
      },
      stranded: {
        name: 'Searching for stranded chunks',
        logger,
        restMs: 500,
        run: (signal) => this.stranded.round({ isPulling: this.pulls.backlog > 0 }, signal),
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
    const unchecked =
      isSettled && !this.syncer.getSnapshot().hasTag('assessingLoss') ? 0 : localstore.reserveSize;
    return lost + unsynced + unchecked + this.pulls.backlog + this.stranded.backlog;
  }
}
