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
import { type Duty, duty } from '../background-task.ts';
import { feed, type Listening, type Service, service } from '../service.ts';
import { Exchange, type ExchangeParts } from './exchange.ts';
import { heartbeats, type PresenceParts, reviewMembership } from './presence.ts';
import { Puller } from './puller.ts';
import { pushEndpoints, pushUnsynced, topologyChanges } from './push.ts';
import { RecentHolds } from './recent-stamp-references.ts';
import { type RepairParts, repairLost, SCRUB_STEP_MS, Scrubber, sweepArea } from './repair.ts';
import { type RetrievalParts, retrievalEndpoint } from './retrieval.ts';
import { StrandedChunks, type StrandedParts } from './stranded.ts';
import { reserveProvider } from './stream-provider.ts';
import { StreamServer } from './stream-server.ts';

export type SyncerParts = ExchangeParts & PresenceParts & RepairParts & RetrievalParts & StrandedParts;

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
  private readonly recent = new RecentHolds();
  readonly puller: Puller;

  constructor(private readonly parts: SyncerParts) {
    this.exchange = new Exchange(parts);
    const providers = [reserveProvider(parts.localstore, this.exchange, this.recent)];
    this.streamServer = new StreamServer(parts, providers, this.scheduler);
    this.puller = new Puller(parts, providers);
    this.scrubber = new Scrubber(parts);
    this.stranded = new StrandedChunks(parts);
  }

  get service(): Service {
    const { parts, exchange, scheduler } = this;
    const { messenger } = parts;
    const endpoints = [
      messenger.answer(SYNCER.ping, () => ({})),
      messenger.answer(SYNCER.progress, () => ({
        backlog: this.backlog,
        rosterVersion: parts.ledger.roster.version,
        pulledPerMinute: Math.round(this.puller.chunksPerSecond * 60),
      })),
      messenger.answer(SYNCER.losses, () => {
        const { chunks, example } = this.stranded.lost;
        return { damaged: parts.localstore.totals.lost, stranded: chunks, example };
      }),
      retrievalEndpoint(parts, scheduler),
      ...pushEndpoints(parts, exchange, scheduler),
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
    return heartbeats(this.parts, () => this.backlog).pipe(finalize(() => this.streamServer.quit()));
  }

  get pulling(): Observable<unknown> {
    return merge(
      this.parts.localstore.changed.pipe(tap((changes) => this.recent.note(changes))),
      this.puller.run(),
    );
  }

  get duties(): Record<'push' | 'sweep' | 'repair' | 'scrub' | 'stranded' | 'membership', Duty> {
    const { parts } = this;
    const { logger, localstore } = parts;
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
      push: { name: 'Pushing', logger, restMs: 0, run: (signal) => pushUnsynced(parts, signal) },
      sweep: {
        name: 'Sweeping the area',
        logger,
        restMs: 60_000,
        wakeOn: areaChanges,
        run: (signal) => sweepArea(parts, signal),
      },
      repair: {
        name: 'Repairing',
        logger,
        restMs: REPAIR_RETRY_MS,
        wakeOn: merge(losses, topologyChanges(parts)),
        run: (signal) => repairLost(parts, signal),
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
      membership: { name: 'Reviewing the members', logger, restMs: 1000, run: () => reviewMembership(parts) },
    };
  }

  /** The copies that this node still has to make or fetch. What it has not checked yet counts in full. */
  private get backlog(): number {
    const { localstore, ledger, peers } = this.parts;
    const { lost, unsynced, area, areaVersion, sweptVersion } = localstore.totals;
    const isSettled =
      sweptVersion === areaVersion && isSameArea(area, ledger.roster.placement.areaOf(peers.overlay));
    const unchecked = isSettled && !this.scrubber.isAssessingLoss ? 0 : localstore.reserveSize;
    return lost + unsynced + unchecked + this.puller.backlog + this.stranded.backlog;
  }
}

/** Brings every chunk to its replicas and keeps it there. */
export const syncer = setup({
  types: {} as { input: SyncerParts; context: { sync: Sync }; events: Listening },
  actors: { service, duty, feed },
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
            { src: 'duty', input: ({ context }) => context.sync.duties.membership },
          ],
        },
        pushing: {
          invoke: [
            { src: 'duty', input: ({ context }) => context.sync.duties.push },
            { src: 'duty', input: ({ context }) => context.sync.duties.sweep },
          ],
        },
        pulling: { invoke: { src: 'feed', input: ({ context }) => context.sync.pulling } },
        repairing: {
          invoke: [
            { src: 'duty', input: ({ context }) => context.sync.duties.repair },
            { src: 'duty', input: ({ context }) => context.sync.duties.scrub },
            { src: 'duty', input: ({ context }) => context.sync.duties.stranded },
          ],
        },
      },
    },
  },
});
