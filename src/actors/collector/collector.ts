import { filter, map } from 'rxjs';
import { assign, fromEventObservable, fromPromise, setup } from 'xstate';
import { isRefusal } from '../../base/refusal.ts';
import { COLLECTOR, NOTICES, VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import type { CacheEntry } from '../../projections/localstore/localstore.ts';
import { type Duty, duty } from '../background-task.ts';
import { type Listening, service } from '../service.ts';
import { type ArchivingParts, Archivist } from './archiving.ts';
import { prune, pruneIfDue, type UpkeepParts, warnOfExpiries } from './ledger-upkeep.ts';
import {
  dropRemovedPins,
  expireDueBatches,
  type HoldParts,
  releaseExpired,
  settleUploads,
} from './stamp-references.ts';

export type CollectorParts = HoldParts & UpkeepParts & ArchivingParts & { cacheCapacity: number };

/** `fromTick` is how far this round has come, which skips the rows that it has just deleted. */
type Context = {
  parts: CollectorParts;
  duties: ReturnType<typeof duties>;
  candidates: CacheEntry[];
  fromTick: number;
};

const EVICTIONS_PER_STEP = 1000;
const TARGET_FILL = 0.9;
const RETRY_MS = 1000;
const ARCHIVE_REST_MS_MAX = 30_000;

function surplusOf({ localstore, cacheCapacity }: CollectorParts): number {
  return localstore.totals.gcSize - Math.floor(cacheCapacity * TARGET_FILL);
}

function isFull(parts: CollectorParts): boolean {
  return parts.localstore.totals.gcSize >= parts.cacheCapacity && surplusOf(parts) > 0;
}

function duties(
  parts: CollectorParts,
): Record<'expiry' | 'warnings' | 'release' | 'uploads' | 'pruning' | 'archiving', Duty> {
  const {
    logger,
    ledger,
    messenger: { bus },
  } = parts;
  const expiries = ledger.changed.pipe(filter(({ batches }) => batches.some(({ expired }) => expired)));
  const endings = bus.notices(bus.subject(NOTICES.uploadEnded));
  const warned = new Set<string>();
  let unpinsSeen = 0;
  const archivist = new Archivist(parts);
  return {
    archiving: {
      name: 'Archiving',
      logger,
      restMs: Math.min(ARCHIVE_REST_MS_MAX, parts.archiveAfterMs),
      wakeOn: ledger.changed.pipe(filter(({ members }) => members.length > 0)),
      run: (signal) => archivist.round(signal),
    },
    warnings: { name: 'Warning of expiries', logger, restMs: 1000, run: () => warnOfExpiries(parts, warned) },
    pruning: { name: 'Pruning the state', logger, restMs: 5000, run: (signal) => pruneIfDue(parts, signal) },
    expiry: {
      name: 'Expiring batches',
      logger,
      restMs: 1000,
      wakeOn: expiries,
      run: () => expireDueBatches(parts),
    },
    release: {
      name: 'Releasing expired chunks',
      logger,
      restMs: 60_000,
      wakeOn: expiries,
      run: (signal) => releaseExpired(parts, signal),
    },
    uploads: {
      name: 'Settling uploads',
      logger,
      restMs: 2000,
      wakeOn: endings,
      async run(signal) {
        unpinsSeen = await dropRemovedPins(parts, unpinsSeen);
        await settleUploads(parts, signal);
      },
    },
  };
}

/** Expires batches, releases what is no longer paid for, and evicts cache, least recently used first. */
export const collector = setup({
  types: {} as { input: CollectorParts; context: Context; events: Listening | { type: 'Collect' } },
  actors: {
    service,
    duty,
    overflows: fromEventObservable(({ input }: { input: CollectorParts }) =>
      input.localstore.changed.pipe(
        filter(() => isFull(input)),
        map(() => ({ type: 'Collect' })),
      ),
    ),
    // Selection only reads, so no write waits for it. The validator spares what is used meanwhile.
    select: fromPromise<CacheEntry[], Context>(({ input: { parts, fromTick } }) =>
      parts.localstore.leastRecentlyUsed(
        Math.max(0, Math.min(EVICTIONS_PER_STEP, surplusOf(parts))),
        fromTick,
      ),
    ),
    evict: fromPromise<unknown, Context>(({ input: { parts, candidates } }) =>
      parts.messenger.ask(VALIDATOR.evict, { candidates }),
    ),
  },
}).createMachine({
  id: 'collector',
  context: ({ input }) => ({ parts: input, duties: duties(input), candidates: [], fromTick: 0 }),
  invoke: [
    { src: 'overflows', input: ({ context }) => context.parts },
    { src: 'duty', input: ({ context }) => context.duties.expiry },
    { src: 'duty', input: ({ context }) => context.duties.warnings },
    { src: 'duty', input: ({ context }) => context.duties.pruning },
    { src: 'duty', input: ({ context }) => context.duties.release },
    { src: 'duty', input: ({ context }) => context.duties.uploads },
    { src: 'duty', input: ({ context }) => context.duties.archiving },
    {
      src: 'service',
      input: ({ context: { parts }, self }) => ({
        messenger: parts.messenger,
        actor: 'collector',
        description: 'Expires batches, evicts cache, prunes the state trie and archives old entries',
        endpoints: [
          parts.messenger.answer(COLLECTOR.archived, async ({ log }) => ({
            messages: await parts.archives.confirmedLength(log),
          })),
          parts.messenger.answer(COLLECTOR.prune, () =>
            prune(parts, AbortSignal.timeout(COLLECTOR.prune.timeoutMs)),
          ),
          parts.messenger.answer(COLLECTOR.collect, () => {
            self.send({ type: 'Collect' });
            return { gcSize: parts.localstore.totals.gcSize, capacity: parts.cacheCapacity };
          }),
        ],
      }),
    },
  ],
  initial: 'starting',
  states: {
    starting: { on: { Listening: 'idle' } },
    idle: {
      tags: 'ready',
      entry: assign({ candidates: [], fromTick: 0 }),
      on: { Collect: 'selecting' },
      after: {
        [RETRY_MS]: [
          { guard: ({ context }) => isFull(context.parts), target: 'selecting' },
          { target: 'idle', reenter: true },
        ],
      },
    },
    selecting: {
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
    backingOff: { tags: 'ready', after: { [RETRY_MS]: 'selecting' } },
  },
});
