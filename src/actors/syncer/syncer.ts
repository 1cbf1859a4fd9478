import { combineLatest, distinctUntilChanged, map, merge, type Observable, startWith } from 'rxjs';
import { setup } from 'xstate';
import { backgroundTask } from '../background-task.ts';
import type { HaltEvent, Listening } from '../service.ts';
import { events, feed, haltEvents, service } from '../service.ts';
import { puller } from './puller.ts';
import type { LossEvent, SyncerDeps } from './sync-work.ts';
import { SyncWork } from './sync-work.ts';

type SyncerEvent = Listening | HaltEvent | LossEvent | { type: 'Pull' | 'Pause' };

/** A node pulls only while it has an area, and can record what arrives. */
function pullEvents({ localstore, halts }: SyncerDeps): Observable<SyncerEvent> {
  const hasArea = localstore.changed.pipe(
    startWith(localstore),
    map(({ totals }) => totals.area !== null),
  );
  return combineLatest([hasArea, halts.isHalted]).pipe(
    map(([has, isHalted]) => (has && !isHalted ? 'Pull' : 'Pause')),
    distinctUntilChanged(),
    map((type) => ({ type })),
  );
}

/** Brings every chunk to its replicas and keeps it there. */
export const syncer = setup({
  types: {} as { input: SyncerDeps; context: { work: SyncWork }; events: SyncerEvent },
  actors: { service, backgroundTask, feed, events, puller },
}).createMachine({
  id: 'syncer',
  context: ({ input, self }) => ({ work: new SyncWork(input, self) }),
  invoke: { src: 'service', input: ({ context }) => context.work.service },
  initial: 'starting',
  states: {
    starting: { description: 'Does not answer yet, and sends no heartbeat.', on: { Listening: 'syncing' } },
    syncing: {
      description: 'Answers retrievals, and serves its sync streams to those who pull.',
      tags: 'ready',
      type: 'parallel',
      invoke: {
        src: 'events',
        input: ({ context: { work } }) => merge(haltEvents(work.deps.halts), pullEvents(work.deps)),
      },
      states: {
        announcing: {
          description: "Sends heartbeats, and records members' absences and returns.",
          invoke: [
            { src: 'feed', input: ({ context }) => context.work.presence },
            { src: 'backgroundTask', input: ({ context }) => context.work.tasks.membership },
          ],
        },
        pushing: {
          initial: 'active',
          states: {
            active: {
              description: "Takes peers' pushes and offers, and offers what is in its own push index.",
              invoke: [
                { src: 'backgroundTask', input: ({ context }) => context.work.tasks.push },
                { src: 'backgroundTask', input: ({ context }) => context.work.tasks.sweep },
              ],
              on: { Halted: 'halted' },
            },
            halted: {
              description:
                'Offers nothing. It refuses pushes and offers, so no peer gives up a copy on its word.',
              tags: 'halted',
              on: { Resumed: 'active' },
            },
          },
        },
        pulling: {
          invoke: { src: 'feed', input: ({ context }) => context.work.arrivals },
          initial: 'paused',
          states: {
            paused: {
              description: 'Pulls nothing, because the node has no area or is halted.',
              on: { Pull: 'active' },
            },
            active: {
              description: 'Runs a pull session with each live neighbour.',
              invoke: { src: 'puller', input: ({ context }) => context.work.pulls },
              on: { Pause: 'paused' },
            },
          },
        },
        repairing: {
          description: 'Fetches or rebuilds lost chunks, and searches for those of members that have gone.',
          invoke: [
            { src: 'backgroundTask', input: ({ context }) => context.work.tasks.repair },
            { src: 'backgroundTask', input: ({ context }) => context.work.tasks.rebuild },
            { src: 'backgroundTask', input: ({ context }) => context.work.tasks.stranded },
          ],
          initial: 'scrubbing',
          states: {
            scrubbing: {
              description: 'Rereads a few chunks each second.',
              invoke: { src: 'backgroundTask', input: ({ context }) => context.work.tasks.scrub },
              on: { LossFound: 'assessingLoss' },
            },
            assessingLoss: {
              description:
                'Rereads every chunk at once, because slot files are missing or short. Its whole reserve counts as backlog.',
              tags: 'assessingLoss',
              entry: ({ context }) =>
                context.work.deps.logger.warn('Chunk files are missing or cut short. Checking every chunk.'),
              invoke: { src: 'backgroundTask', input: ({ context }) => context.work.tasks.loss },
              on: { LossAssessed: 'scrubbing' },
            },
          },
        },
      },
    },
  },
});
