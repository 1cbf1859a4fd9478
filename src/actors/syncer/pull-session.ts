import type { Logger } from 'pino';
import { assign, fromPromise, setup } from 'xstate';
import { hex } from '../../base/bytes.ts';
import { isRefusal } from '../../base/refusal.ts';
import { backOffMs, noteFailure } from '../background-task.ts';
import type { PullStreams } from './pull-streams.ts';

type Input = { streams: PullStreams; logger: Logger };
type Context = Input & { failures: number };

/** After this long without a failure, the next one counts as the first. */
const STABLE_MS = 30_000;

/** A refusal is tried again. Any other throw is a fault, for the supervisor. */
const onError = {
  guard: ({ event }: { event: { error: unknown } }) => isRefusal(event.error),
  target: '#pullSession.backingOff',
  actions: { type: 'noteFailure', params: ({ event }: { event: { error: unknown } }) => event },
} as const;

/** The life of the pull sync from one neighbour. */
export const pullSession = setup({
  types: {} as { input: Input; context: Context },
  actors: {
    plan: fromPromise<void, PullStreams>(({ input, signal }) => input.plan(signal)),
    history: fromPromise<void, PullStreams>(({ input, signal }) => input.pullHistory(signal)),
    news: fromPromise<void, PullStreams>(({ input, signal }) => input.pullNews(signal)),
  },
  actions: {
    noteFailure: assign(({ context: { streams, logger, failures } }, { error }: { error: unknown }) => ({
      failures: noteFailure({ name: `Pulling from ${hex(streams.target.peer)}`, logger }, failures, error),
    })),
  },
  delays: { backOff: ({ context }) => backOffMs(context.failures), stable: STABLE_MS },
}).createMachine({
  id: 'pullSession',
  context: ({ input }) => ({ ...input, failures: 0 }),
  tags: 'listed',
  initial: 'planning',
  states: {
    planning: {
      description:
        "Asks the peer how far its sync streams reach. Until then, the peer's whole reserve counts as backlog.",
      invoke: { src: 'plan', input: ({ context }) => context.streams, onDone: 'pulling', onError },
    },
    pulling: {
      description: 'Takes what the peer newly stores.',
      invoke: { src: 'news', input: ({ context }) => context.streams, onError },
      after: { stable: { actions: assign({ failures: 0 }) } },
      initial: 'catchingUp',
      states: {
        catchingUp: {
          description: "Also works through the peer's history, at low priority.",
          invoke: { src: 'history', input: ({ context }) => context.streams, onDone: 'live', onError },
        },
        live: { description: 'Has all of the history.' },
      },
    },
    backingOff: {
      description: 'Has ended its subscriptions after a refusal, and waits up to five seconds.',
      entry: ({ context }) => context.streams.forgetPlan(),
      after: { backOff: 'planning' },
    },
  },
});
