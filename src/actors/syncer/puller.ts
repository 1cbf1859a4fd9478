import { distinctUntilChanged, finalize, map, merge, type Observable, startWith } from 'rxjs';
import { enqueueActions, setup } from 'xstate';
import { hex } from '../../base/bytes.ts';
import { events } from '../service.ts';
import { pullSession } from './pull-session.ts';
import type { PullDeps, PullTarget } from './pull-streams.ts';
import { PullStreams } from './pull-streams.ts';
import { topologyChanges } from './push.ts';
import type { StreamProvider } from './stream-provider.ts';

const RATE_WINDOW_MS = 10_000;

/** Whom this node pulls from, and how far it has come. */
export class Pulls {
  /** Those of the sessions that run, by the peer's overlay. */
  readonly streams = new Map<string, PullStreams>();
  private arrivals: { at: number; chunks: number }[] = [];

  constructor(
    readonly deps: PullDeps,
    private readonly providers: readonly StreamProvider[],
  ) {}

  /** An upper bound. A neighbour that has not said how far it reaches counts with its whole reserve. */
  get backlog(): number {
    const backlogOf = ({ peer }: PullTarget): number =>
      this.streams.get(hex(peer))?.backlog ?? this.deps.peers.presenceOf(peer).last?.reserve ?? 0;
    return this.targets().reduce((sum, target) => sum + backlogOf(target), 0);
  }

  get chunksPerSecond(): number {
    return (this.recentArrivals().reduce((sum, { chunks }) => sum + chunks, 0) * 1000) / RATE_WINDOW_MS;
  }

  /** Fires whenever the targets may have changed. */
  get reviews(): Observable<unknown> {
    const areaChanges = this.deps.localstore.changed.pipe(
      map(({ totals }) => totals.areaVersion),
      distinctUntilChanged(),
    );
    return merge(topologyChanges(this.deps), areaChanges);
  }

  /** The live neighbours. */
  targets(): PullTarget[] {
    const { localstore, ledger, peers } = this.deps;
    const { area, areaVersion } = localstore.totals;
    if (!area) return [];
    const neighbours = ledger.roster.placement
      .neighboursOf(peers.overlay)
      .filter(({ overlay }) => peers.isLive(overlay));
    return neighbours.map(({ overlay }) => ({ peer: overlay, area, areaVersion }));
  }

  open(target: PullTarget): PullStreams {
    const streams = new PullStreams(this.deps, this.providers, target, (chunks) => {
      if (chunks > 0) this.arrivals = [...this.recentArrivals(), { at: performance.now(), chunks }];
    });
    this.streams.set(hex(target.peer), streams);
    return streams;
  }

  private recentArrivals(): { at: number; chunks: number }[] {
    return this.arrivals.filter(({ at }) => performance.now() - at < RATE_WINDOW_MS);
  }
}

/** Keeps one pull session with each live neighbour, and starts them over when the area changes. */
export const puller = setup({
  types: {} as { input: Pulls; context: { pulls: Pulls }; events: { type: 'Review' } },
  actors: { events, pullSession },
}).createMachine({
  context: ({ input }) => ({ pulls: input }),
  invoke: {
    src: 'events',
    input: ({ context }) =>
      context.pulls.reviews.pipe(
        startWith(null),
        map(() => ({ type: 'Review' })),
        finalize(() => context.pulls.streams.clear()),
      ),
  },
  on: {
    Review: {
      actions: enqueueActions(({ context: { pulls }, enqueue }) => {
        const wanted = new Map(pulls.targets().map((target) => [hex(target.peer), target]));
        for (const [id, { target }] of pulls.streams) {
          if (wanted.get(id)?.areaVersion === target.areaVersion) continue;
          enqueue.stopChild(id);
          pulls.streams.delete(id);
        }
        for (const [id, target] of wanted) {
          if (pulls.streams.has(id)) continue;
          enqueue.spawnChild('pullSession', {
            id,
            input: { streams: pulls.open(target), logger: pulls.deps.logger },
          });
        }
      }),
    },
  },
});
