import { filter, map, merge, type Observable, tap } from 'rxjs';
import { assign, fromEventObservable, fromPromise, setup } from 'xstate';
import { isRefusal } from '../../base/refusal.ts';
import { suspendReads } from '../../cluster/erasures.ts';
import { COLLECTOR, NOTICES, VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import type { CacheEntry } from '../../projections/localstore/localstore.ts';
import { type BackgroundTask, backgroundTask } from '../background-task.ts';
import { type Listening, service } from '../service.ts';
import { type ArchivingDeps, Archivist } from './archiving.ts';
import { prune, pruneIfDue, type UpkeepDeps, warnOfExpiries } from './ledger-upkeep.ts';
import type { ReleasesDeps } from './releases.ts';
import { Releases } from './releases.ts';
import { expireDueBatches, type ReleaseDeps, releaseExpired } from './stamp-references.ts';

export type CollectorDeps = ReleaseDeps &
  ReleasesDeps &
  UpkeepDeps &
  ArchivingDeps & { cacheCapacity: number };

/** `fromTick` is how far this round has come, which skips the rows that it has just deleted. */
type Context = {
  deps: CollectorDeps;
  releases: Releases;
  archivist: Archivist;
  tasks: ReturnType<typeof tasks>;
  candidates: CacheEntry[];
  fromTick: number;
};

const EVICTIONS_PER_STEP = 1000;
const TARGET_FILL = 0.9;
const RETRY_MS = 1000;
const LATE_MS = 5000;
const ARCHIVE_REST_MS_MAX = 30_000;

function surplusOf({ localstore, cacheCapacity }: CollectorDeps): number {
  return localstore.totals.gcSize - Math.floor(cacheCapacity * TARGET_FILL);
}

function isFull(deps: CollectorDeps): boolean {
  return deps.localstore.totals.gcSize >= deps.cacheCapacity && surplusOf(deps) > 0;
}

/** Fires for each announcement. One that is heard this late means that the node was cut off or paused. */
function erasures(deps: CollectorDeps): Observable<unknown> {
  const { ledger, messenger } = deps;
  return ledger.changed.pipe(
    filter(({ announcesErasures }) => announcesErasures),
    tap(({ cursor }) => messenger.bus.clock.now() - cursor.time > LATE_MS && suspendReads(deps)),
  );
}

function tasks(
  deps: CollectorDeps,
  releases: Releases,
  archivist: Archivist,
): Record<'expiry' | 'warnings' | 'release' | 'uploads' | 'pruning' | 'archiving', BackgroundTask> {
  const {
    logger,
    ledger,
    messenger: { bus },
  } = deps;
  const expiries = ledger.changed.pipe(filter(({ batches }) => batches.some(({ expired }) => expired)));
  const endings = bus.notices(bus.subject(NOTICES.uploadEnded));
  const warned = new Set<string>();
  return {
    archiving: {
      name: 'Archiving',
      logger,
      restMs: Math.min(ARCHIVE_REST_MS_MAX, deps.archiveAfterMs),
      wakeOn: ledger.changed.pipe(filter(({ members }) => members.length > 0)),
      run: (signal) => archivist.round(signal),
    },
    warnings: { name: 'Warning of expiries', logger, restMs: 1000, run: () => warnOfExpiries(deps, warned) },
    pruning: { name: 'Pruning the state', logger, restMs: 5000, run: (signal) => pruneIfDue(deps, signal) },
    expiry: {
      name: 'Expiring batches',
      logger,
      restMs: 1000,
      wakeOn: expiries,
      run: () => expireDueBatches(deps),
    },
    release: {
      name: 'Releasing expired chunks',
      logger,
      restMs: 60_000,
      wakeOn: expiries,
      run: (signal) => releaseExpired(deps, signal),
    },
    uploads: {
      name: 'Settling uploads and erasures',
      logger,
      restMs: 2000,
      wakeOn: merge(endings, erasures(deps)),
      run: (signal) => releases.round(signal),
    },
  };
}

/** Expires batches, releases what is no longer paid for, and evicts cache, least recently used first. */
export const collector = setup({
  types: {} as { input: CollectorDeps; context: Context; events: Listening | { type: 'Collect' } },
  actors: {
    service,
    backgroundTask,
    overflows: fromEventObservable(({ input }: { input: CollectorDeps }) =>
      input.localstore.changed.pipe(
        filter(() => isFull(input)),
        map(() => ({ type: 'Collect' })),
      ),
    ),
    // Selection only reads, so no write waits for it. The validator spares what is used meanwhile.
    select: fromPromise<CacheEntry[], Context>(({ input: { deps, fromTick } }) =>
      deps.localstore.leastRecentlyUsed(Math.max(0, Math.min(EVICTIONS_PER_STEP, surplusOf(deps))), fromTick),
    ),
    evict: fromPromise<unknown, Context>(({ input: { deps, candidates } }) =>
      deps.messenger.ask(VALIDATOR.evict, { candidates }),
    ),
  },
  delays: { retry: RETRY_MS },
}).createMachine({
  id: 'collector',
  context: ({ input }) => {
    const [releases, archivist] = [new Releases(input), new Archivist(input)];
    return {
      deps: input,
      releases,
      archivist,
      tasks: tasks(input, releases, archivist),
      candidates: [],
      fromTick: 0,
    };
  },
  invoke: [
    { src: 'overflows', input: ({ context }) => context.deps },
    { src: 'backgroundTask', input: ({ context }) => context.tasks.expiry },
    { src: 'backgroundTask', input: ({ context }) => context.tasks.warnings },
    { src: 'backgroundTask', input: ({ context }) => context.tasks.pruning },
    { src: 'backgroundTask', input: ({ context }) => context.tasks.release },
    { src: 'backgroundTask', input: ({ context }) => context.tasks.uploads },
    { src: 'backgroundTask', input: ({ context }) => context.tasks.archiving },
    {
      src: 'service',
      input: ({ context: { deps, releases, archivist }, self }) => ({
        messenger: deps.messenger,
        actor: 'collector',
        description:
          'Expires batches, carries out erasures, evicts cache, prunes the state trie and archives old entries',
        endpoints: [
          deps.messenger.answer(COLLECTOR.archived, async ({ log }) => ({
            messages: await deps.archives.confirmedLength(log),
          })),
          deps.messenger.answer(COLLECTOR.blank, async ({ log, messages }) => ({
            messages: await archivist.blank(log, messages, AbortSignal.timeout(COLLECTOR.blank.timeoutMs)),
            hasOldCopies: deps.chunks.hasSetAside || deps.archives.own.freezer.hasSavedDamage,
          })),
          deps.messenger.answer(COLLECTOR.erase, async () => {
            await deps.ledgerRunner.sync();
            await releases.round(AbortSignal.timeout(COLLECTOR.erase.timeoutMs));
            return { hasSetAside: deps.chunks.hasSetAside };
          }),
          deps.messenger.answer(COLLECTOR.prune, () =>
            prune(deps, AbortSignal.timeout(COLLECTOR.prune.timeoutMs)),
          ),
          deps.messenger.answer(COLLECTOR.collect, () => {
            self.send({ type: 'Collect' });
            return { gcSize: deps.localstore.totals.gcSize, capacity: deps.cacheCapacity };
          }),
        ],
      }),
    },
  ],
  initial: 'starting',
  states: {
    starting: { description: 'Does not answer yet.', on: { Listening: 'idle' } },
    idle: {
      description: 'Evicts nothing until the cache is full, or an operator asks.',
      tags: 'ready',
      entry: assign({ candidates: [], fromTick: 0 }),
      on: { Collect: 'selecting' },
      after: {
        retry: [
          { guard: ({ context }) => isFull(context.deps), target: 'selecting' },
          { target: 'idle', reenter: true },
        ],
      },
    },
    selecting: {
      description:
        'Reads the next 1,000 chunks that were used least recently, until the cache is down to 90%.',
      tags: 'ready',
      invoke: {
        src: 'select',
        input: ({ context }) => context,
        onDone: [
          { guard: ({ event }) => event.output.length === 0, target: 'idle' },
          { target: 'evicting', actions: assign({ candidates: ({ event }) => event.output }) },
        ],
      },
    },
    evicting: {
      description: 'Has the validator evict them.',
      tags: 'ready',
      invoke: {
        src: 'evict',
        input: ({ context }) => context,
        onDone: {
          target: 'selecting',
          actions: assign({ fromTick: ({ context }) => (context.candidates.at(-1)?.accessTick ?? 0) + 1 }),
        },
        onError: { guard: ({ event }) => isRefusal(event.error), target: 'backingOff' },
      },
    },
    backingOff: {
      description: 'Waits a second after a refusal.',
      tags: 'ready',
      after: { retry: 'selecting' },
    },
  },
});
