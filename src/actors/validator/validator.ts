import { filter, merge, type Observable, tap } from 'rxjs';
import { setup } from 'xstate';
import { EMPTY } from '../../base/bytes.ts';
import type { ServiceEndpoint } from '../../bus/service.ts';
import { proposeArea } from '../../cluster/proposals.ts';
import { NOTICES } from '../../cluster/protocol/endpoints.ts';
import { type BackgroundTask, backgroundTask } from '../background-task.ts';
import type { HaltEvent, StateCheck } from '../service.ts';
import { events, feed, haltEvents, type Listening, service, unlessHalted } from '../service.ts';
import { reportEndpoints } from './audit-reports.ts';
import type { ChunkCommandDeps } from './chunk-commands.ts';
import { chunkEndpoints } from './chunk-commands.ts';
import { gameEndpoints, swapEndpoints } from './incentives/endpoints.ts';
import { Player, type PlayerDeps } from './incentives/player.ts';
import { round } from './incentives/round.ts';
import { Swap, type SwapDeps } from './incentives/swap.ts';
import type { LedgerDeps } from './ledger-commands.ts';
import { ledgerEndpoints } from './ledger-commands.ts';
import { historyEndpoint } from './ledger-history.ts';
import { anchoring, type ProofDeps, proofEndpoints } from './log-proofs.ts';
import { MessageService } from './messages/endpoints.ts';
import type { MessageDeps } from './messages/shards.ts';
import { followMessageLogs } from './messages/shards.ts';
import type { ObservationDeps } from './observations.ts';
import { Observations } from './observations.ts';

export type ValidatorDeps = ChunkCommandDeps &
  LedgerDeps &
  MessageDeps &
  ObservationDeps &
  ProofDeps &
  SwapDeps &
  Omit<PlayerDeps, 'now'>;

type Context = {
  deps: ValidatorDeps;
  observations: Observations;
  messages: MessageService;
  swap: Swap;
  player: Player;
};

const LOG_POLL_MS = 2000;
const RECORD_EVERY_MS = 1000;

function endpoints(
  { deps, observations, messages, swap, player }: Context,
  requireValidating: StateCheck,
): ServiceEndpoint[] {
  return [
    ...chunkEndpoints(deps, observations, requireValidating),
    ...ledgerEndpoints(deps, requireValidating),
    ...proofEndpoints(deps),
    historyEndpoint(deps),
    ...messages.endpoints(requireValidating),
    ...reportEndpoints(deps),
    ...gameEndpoints(deps, player, requireValidating),
    ...swapEndpoints(deps.messenger, swap, requireValidating),
  ];
}

function tasks({
  deps,
  observations,
  messages,
  swap,
}: Context): Record<
  'ledger' | 'nodeLog' | 'messages' | 'erasing' | 'anchors' | 'area' | 'damage' | 'use' | 'swap',
  BackgroundTask
> {
  const {
    logger,
    messenger: { bus },
    ledger,
    ledgerRunner,
    nodeRunner,
    chunks,
  } = deps;
  const rosterChanges = ledger.changed.pipe(filter(({ members }) => members.length > 0));
  return {
    ledger: {
      name: 'Following the ledger',
      logger,
      restMs: LOG_POLL_MS,
      wakeOn: bus.notices(bus.subject(NOTICES.ledger)),
      run: () => ledgerRunner.sync(),
    },
    nodeLog: { name: "Checking the node's log", logger, restMs: LOG_POLL_MS, run: () => nodeRunner.sync() },
    messages: {
      name: 'Following the messages logs',
      logger,
      restMs: LOG_POLL_MS,
      run: () => followMessageLogs(deps),
    },
    erasing: {
      name: 'Erasing messages',
      logger,
      restMs: LOG_POLL_MS,
      run: (signal) => messages.upkeep(signal),
    },
    anchors: { name: 'Anchoring', logger, restMs: deps.anchorIntervalMs, run: anchoring(deps) },
    area: {
      name: 'Recording the area',
      logger,
      restMs: 60_000,
      wakeOn: rosterChanges,
      run: () => nodeRunner.submit(proposeArea),
    },
    damage: {
      name: 'Recording damage',
      logger,
      restMs: RECORD_EVERY_MS,
      wakeOn: chunks.damaged,
      run: () => observations.recordDamage(),
    },
    use: { name: 'Recording use', logger, restMs: RECORD_EVERY_MS, run: () => observations.recordUse() },
    swap: {
      name: 'Settling debts',
      logger,
      restMs: deps.swap ? RECORD_EVERY_MS : Number.POSITIVE_INFINITY,
      run: () => swap.settleDebts(),
    },
  };
}

function feeds({
  deps: {
    messenger: { bus },
    ledgerRunner,
  },
  observations,
}: Context): Observable<unknown> {
  const announcements = ledgerRunner.appended.pipe(tap(() => bus.notify(bus.subject(NOTICES.ledger), EMPTY)));
  return merge(observations.gather(), announcements);
}

/**
 * Checks signatures, stamps and rules, and appends what passes to the ledger, the messages logs and the
 * node's log.
 */
export const validator = setup({
  types: {} as { input: ValidatorDeps; context: Context; events: Listening | HaltEvent },
  actors: {
    service,
    backgroundTask,
    feed,
    events,
    round,
  },
  guards: { isHalted: ({ context }) => context.deps.halts.first !== null },
}).createMachine({
  id: 'validator',
  context: ({ input }) => ({
    deps: input,
    observations: new Observations(input),
    messages: new MessageService(input),
    swap: new Swap(input),
    player: new Player({ ...input, now: () => input.messenger.bus.clock.now() }),
  }),
  invoke: [
    { src: 'events', input: ({ context }) => haltEvents(context.deps.halts) },
    { src: 'feed', input: ({ context }) => feeds(context) },
    { src: 'backgroundTask', input: ({ context }) => tasks(context).ledger },
    { src: 'backgroundTask', input: ({ context }) => tasks(context).nodeLog },
    { src: 'backgroundTask', input: ({ context }) => tasks(context).messages },
    {
      src: 'service',
      input: ({ context, self }) => ({
        messenger: context.deps.messenger,
        actor: 'validator',
        description: 'Checks signatures, stamps and rules, and appends what passes',
        endpoints: endpoints(context, unlessHalted(self, context.deps.halts)),
      }),
    },
  ],
  initial: 'starting',
  states: {
    starting: {
      description: 'Follows the logs, and does not answer yet.',
      on: { Listening: [{ guard: 'isHalted', target: 'halted' }, 'validating'] },
    },
    validating: {
      description:
        'Appends what passes the rules. It anchors logs, erases messages by age, settles debts, plays the storage game, and records its area, damage and use.',
      tags: 'ready',
      invoke: [
        { src: 'backgroundTask', input: ({ context }) => tasks(context).area },
        { src: 'backgroundTask', input: ({ context }) => tasks(context).anchors },
        { src: 'backgroundTask', input: ({ context }) => tasks(context).erasing },
        { src: 'backgroundTask', input: ({ context }) => tasks(context).damage },
        { src: 'backgroundTask', input: ({ context }) => tasks(context).use },
        { src: 'backgroundTask', input: ({ context }) => tasks(context).swap },
        {
          src: 'round',
          input: ({
            context: {
              deps: { logger, ledger, localstore },
              player,
            },
          }) => ({ logger, ledger, overlay: localstore.overlay, player }),
        },
      ],
      on: { Halted: 'halted' },
    },
    halted: {
      description:
        'Refuses every write with the cause, before any check. It answers reads and audits, and watches for the log to be whole again.',
      tags: ['ready', 'halted'],
      entry: ({ context: { deps } }) => {
        for (const { message } of deps.halts.all) deps.logger.error(message);
      },
      on: {
        Resumed: {
          target: 'validating',
          actions: ({ context }) => context.deps.logger.info('The logs are whole again, and writes go on.'),
        },
      },
    },
  },
});
