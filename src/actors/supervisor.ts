import type { Logger } from 'pino';
import {
  type AnyActorLogic,
  type AnyActorRef,
  type AnyStateMachine,
  assign,
  createActor,
  type InputFrom,
  isMachineSnapshot,
  type StateValue,
  setup,
  waitFor,
} from 'xstate';
import { backOffMs } from './background-task.ts';

export interface Supervised {
  /** Null while the actor is down. */
  readonly actor: AnyActorRef | null;
  readonly ready: boolean;
  readonly state: StateValue;
  /** The states of its shards or its pull sessions, by name. */
  readonly children: Record<string, StateValue>;
  readonly restarts: number;
  whenReady(): Promise<unknown>;
  stop(): void;
}

/** After this long without a fault, the next one counts as the first. */
const STABLE_MS = 30_000;

/**
 * Runs an actor, and after a fault starts a new one, with back-off. Nothing is carried over: an actor
 * recovers from the logs. The machine tags the states in which it serves as `ready`. Faults must reach
 * it as unhandled error events, because xstate leaves the children of an actor that throws running.
 */
export function supervise<Machine extends AnyStateMachine>(
  machine: Machine,
  input: InputFrom<Machine> & { logger: Logger },
): Supervised {
  const supervisor = createActor(
    setup({
      types: {} as { context: { failures: number; restarts: number; ready: boolean } },
      actors: { child: machine as AnyActorLogic },
      delays: { backOff: ({ context }) => backOffMs(context.failures - 1) },
    }).createMachine({
      id: 'supervisor',
      context: { failures: 0, restarts: 0, ready: false },
      initial: 'running',
      states: {
        running: {
          after: { [STABLE_MS]: { actions: assign({ failures: 0 }) } },
          invoke: {
            id: 'child',
            src: 'child',
            input: () => input,
            onSnapshot: { actions: assign({ ready: ({ event }) => event.snapshot.hasTag('ready') }) },
            onError: {
              target: 'backingOff',
              actions: ({ event }) =>
                input.logger.error({ err: event.error }, `The ${machine.id} failed and will restart`),
            },
          },
        },
        backingOff: {
          entry: assign(({ context }) => ({
            failures: context.failures + 1,
            restarts: context.restarts + 1,
            ready: false,
          })),
          after: { backOff: 'running' },
        },
      },
    }),
  ).start();

  const child = (): AnyActorRef | null => supervisor.getSnapshot().children.child ?? null;
  return {
    get actor() {
      return this.ready ? child() : null;
    },
    get ready() {
      const { status, context } = supervisor.getSnapshot();
      return status === 'active' && context.ready;
    },
    get state() {
      return child()?.getSnapshot().value ?? 'restarting';
    },
    get children() {
      return Object.fromEntries(listedUnder(child()));
    },
    get restarts() {
      return supervisor.getSnapshot().context.restarts;
    },
    whenReady: () => waitFor(supervisor, ({ context }) => context.ready),
    stop: () => supervisor.stop(),
  };
}

/** The descendants that ask to be shown, by the tag `listed`. */
function* listedUnder(actor: AnyActorRef | null): Generator<[string, StateValue]> {
  for (const child of Object.values<AnyActorRef>(actor?.getSnapshot().children ?? {})) {
    const snapshot = child.getSnapshot();
    if (isMachineSnapshot(snapshot) && snapshot.hasTag('listed')) yield [child.id, snapshot.value];
    else yield* listedUnder(child);
  }
}
