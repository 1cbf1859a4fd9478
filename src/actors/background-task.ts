import type { Logger } from 'pino';
import { EMPTY, map, type Observable } from 'rxjs';
import { assign, fromEventObservable, fromPromise, setup } from 'xstate';
import { isRefusal, messageOf } from '../base/refusal.ts';

export type BackgroundTask = {
  name: string;
  logger: Logger;
  /** One round of work. */
  run(signal: AbortSignal): Promise<unknown>;
  /** The longest rest between rounds. */
  restMs: number;
  wakeOn?: Observable<unknown>;
};

const BACK_OFF_MS_MAX = 5000;
/** Node fires a longer timer at once. */
const TIMER_MS_MAX = 2 ** 31 - 1;
/** Elections and restarts cause single failures all the time. */
const FAILURES_WORTH_A_WARNING = 4;

export function backOffMs(failures: number): number {
  return Math.min(100 * 2 ** failures, BACK_OFF_MS_MAX);
}

/** Logs a refusal that will be tried again, and returns the new count of failures in a row. */
export function noteFailure(
  { name, logger }: Pick<BackgroundTask, 'name' | 'logger'>,
  failures: number,
  error: unknown,
): number {
  logger[failures + 1 === FAILURES_WORTH_A_WARNING ? 'warn' : 'debug'](`${name}: ${messageOf(error)}`);
  return failures + 1;
}

/** Background work in rounds. A refusal is tried again. Any other throw is a fault, for the supervisor. */
export const backgroundTask = setup({
  types: {} as {
    input: BackgroundTask;
    context: { task: BackgroundTask; failures: number; woken: boolean };
    events: { type: 'Wake' };
  },
  actors: {
    wakeUps: fromEventObservable(({ input }: { input: BackgroundTask }) =>
      (input.wakeOn ?? EMPTY).pipe(map(() => ({ type: 'Wake' }))),
    ),
    round: fromPromise<unknown, BackgroundTask>(({ input, signal }) => input.run(signal)),
  },
  delays: {
    rest: ({ context }) => Math.min(context.task.restMs, TIMER_MS_MAX),
    backOff: ({ context }) => backOffMs(context.failures),
  },
}).createMachine({
  id: 'backgroundTask',
  context: ({ input }) => ({ task: input, failures: 0, woken: false }),
  invoke: { src: 'wakeUps', input: ({ context }) => context.task },
  initial: 'working',
  states: {
    working: {
      entry: assign({ woken: false }),
      on: { Wake: { actions: assign({ woken: true }) } },
      invoke: {
        src: 'round',
        input: ({ context }) => context.task,
        onDone: { target: 'resting', actions: assign({ failures: 0 }) },
        onError: {
          guard: ({ event }) => isRefusal(event.error),
          target: 'backingOff',
          actions: assign({
            failures: ({ context, event }) => noteFailure(context.task, context.failures, event.error),
          }),
        },
      },
    },
    resting: {
      always: { guard: ({ context }) => context.woken, target: 'working' },
      on: { Wake: 'working' },
      after: { rest: 'working' },
    },
    backingOff: { after: { backOff: 'working' } },
  },
});
