import { distinctUntilChanged, map, merge, Observable, startWith } from 'rxjs';
import { type AnyActorRef, createActor } from 'xstate';
import { hex } from '../../base/bytes.ts';
import { backgroundTask } from '../background-task.ts';
import { type PullDeps, PullSession, type PullTarget } from './pull-session.ts';
import { topologyChanges } from './push.ts';
import type { StreamProvider } from './stream-provider.ts';

const RATE_WINDOW_MS = 10_000;

/** Keeps one pull session with each live neighbour, and starts them over when the area changes. */
export class Puller {
  private readonly sessions = new Map<string, { session: PullSession; actor: AnyActorRef }>();
  private arrivals: { at: number; chunks: number }[] = [];

  constructor(
    private readonly deps: PullDeps,
    private readonly providers: readonly StreamProvider[],
  ) {}

  /** An upper bound. A peer that has not said yet counts with its whole reserve. */
  get backlog(): number {
    return [...this.sessions.values()].reduce(
      (sum, { session }) =>
        sum + (session.backlog ?? this.deps.peers.presenceOf(session.target.peer).last?.reserve ?? 0),
      0,
    );
  }

  get chunksPerSecond(): number {
    return (this.recentArrivals().reduce((sum, { chunks }) => sum + chunks, 0) * 1000) / RATE_WINDOW_MS;
  }

  run(): Observable<never> {
    const areaChanges = this.deps.localstore.changed.pipe(
      map(({ totals }) => totals.areaVersion),
      distinctUntilChanged(),
    );
    return new Observable((observer) => {
      const onFault = (error: unknown): void => observer.error(error);
      observer.add(
        merge(topologyChanges(this.deps), areaChanges)
          .pipe(startWith(null))
          .subscribe(() => this.keepOnly(this.targets(), onFault)),
      );
      observer.add(() => this.keepOnly([], onFault));
    });
  }

  private targets(): PullTarget[] {
    const { localstore, ledger, peers } = this.deps;
    const { area, areaVersion } = localstore.totals;
    if (!area) return [];
    const neighbours = ledger.roster.placement
      .neighboursOf(peers.overlay)
      .filter(({ overlay }) => peers.isLive(overlay));
    return neighbours.map(({ overlay }) => ({ peer: overlay, area, areaVersion }));
  }

  private keepOnly(targets: PullTarget[], onFault: (error: unknown) => void): void {
    const wanted = new Map(targets.map((target) => [`${hex(target.peer)} ${target.areaVersion}`, target]));
    for (const [name, { actor }] of this.sessions) {
      if (wanted.delete(name)) continue;
      actor.stop();
      this.sessions.delete(name);
    }
    for (const [name, target] of wanted) {
      const session = new PullSession(this.deps, this.providers, target, (chunks) => {
        if (chunks > 0) this.arrivals = [...this.recentArrivals(), { at: performance.now(), chunks }];
      });
      const actor = createActor(backgroundTask, {
        input: {
          name: `Pulling from ${hex(target.peer)}`,
          logger: this.deps.logger,
          restMs: 1000,
          run: (signal) => session.run(signal),
        },
      });
      actor.subscribe({ error: onFault });
      this.sessions.set(name, { session, actor: actor.start() });
    }
  }

  private recentArrivals(): { at: number; chunks: number }[] {
    return this.arrivals.filter(({ at }) => performance.now() - at < RATE_WINDOW_MS);
  }
}
