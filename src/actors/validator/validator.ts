import type { Logger } from 'pino';
import { filter, interval, map, merge, type Observable, tap } from 'rxjs';
import { fromEventObservable, setup } from 'xstate';
import { EMPTY, ZERO_HASH } from '../../base/bytes.ts';
import type { ServiceEndpoint } from '../../bus/service.ts';
import type { LedgerRunner } from '../../cluster/logs.ts';
import type { Peers } from '../../cluster/peers.ts';
import { proposeArea } from '../../cluster/proposals.ts';
import type { Messenger } from '../../cluster/protocol/endpoint.ts';
import { NOTICES, VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import type { Halts } from '../../log/log-follower.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import type { Localstore } from '../../projections/localstore/localstore.ts';
import { type BackgroundTask, backgroundTask } from '../background-task.ts';
import { feed, type Listening, service } from '../service.ts';
import {
  type ChunkCommandDeps,
  evictChunks,
  keepChunks,
  recordEvent,
  storeChunks,
} from './chunk-commands.ts';
import { ledgerEndpoints } from './ledger-commands.ts';
import { anchoring, type ProofDeps, proofEndpoints } from './log-proofs.ts';
import { followMessageLogs, type MessageDeps, MessageIntake } from './message-commands.ts';
import { MessageHistory } from './message-history.ts';
import { Observations } from './observations.ts';

export type ValidatorDeps = ChunkCommandDeps &
  MessageDeps &
  ProofDeps & {
    logger: Logger;
    messenger: Messenger;
    peers: Peers;
    ledger: Ledger;
    ledgerRunner: LedgerRunner;
    localstore: Localstore;
    wallet: SigningKey;
    halts: Halts;
  };

type Context = { deps: ValidatorDeps; observations: Observations };

const LOG_POLL_MS = 2000;
const RECORD_EVERY_MS = 1000;
const HEALTH_CHECK_MS = 250;

function endpoints({ deps, observations }: Context): ServiceEndpoint[] {
  const { messenger, localstore } = deps;
  const done = (): Record<string, never> => ({});
  const [intake, history] = [new MessageIntake(deps), new MessageHistory(deps)];
  return [
    messenger.answer(VALIDATOR.store, (request) => storeChunks(deps, request).then(done)),
    messenger.answer(VALIDATOR.keep, (request) => keepChunks(deps, request).then(done)),
    messenger.answer(VALIDATOR.evict, async (request) => ({
      evicted: await evictChunks(deps, request, (address) => observations.isTouched(address)),
    })),
    messenger.answer(VALIDATOR.recordDamage, () => observations.recordDamage().then(done)),
    messenger.answer(VALIDATOR.record, ({ event }) => recordEvent(deps, event).then(done)),
    ...ledgerEndpoints(deps),
    ...proofEndpoints(deps),
    messenger.answer(VALIDATOR.accept, async ({ log, messages }) => ({
      verdicts: await intake.accept(log, messages),
    })),
    messenger.answer(VALIDATOR.page, async (query) => ({ page: await history.page(query) })),
    messenger.answer(VALIDATOR.claim, () => {
      const { cursor, totals, indexDigest } = localstore;
      return {
        size: cursor?.size ?? 0,
        head: cursor?.head ?? ZERO_HASH,
        chunks: totals.chunks,
        gcSize: totals.gcSize,
        indexDigest,
      };
    }),
  ];
}

function tasks({
  deps,
  observations,
}: Context): Record<
  'ledger' | 'nodeLog' | 'messages' | 'anchors' | 'area' | 'damage' | 'use',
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
  types: {} as { input: ValidatorDeps; context: Context; events: Listening | { type: 'Tick' } },
  actors: {
    service,
    backgroundTask,
    feed,
    ticks: fromEventObservable(() => interval(HEALTH_CHECK_MS).pipe(map(() => ({ type: 'Tick' })))),
  },
  guards: {
    isHalted: ({ context }) => context.deps.halts.size > 0,
    isWhole: ({ context }) => context.deps.halts.size === 0,
  },
}).createMachine({
  id: 'validator',
  context: ({ input }) => ({ deps: input, observations: new Observations(input) }),
  invoke: [
    { src: 'ticks' },
    { src: 'feed', input: ({ context }) => feeds(context) },
    { src: 'backgroundTask', input: ({ context }) => tasks(context).ledger },
    { src: 'backgroundTask', input: ({ context }) => tasks(context).nodeLog },
    { src: 'backgroundTask', input: ({ context }) => tasks(context).messages },
    {
      src: 'service',
      input: ({ context }) => ({
        messenger: context.deps.messenger,
        actor: 'validator',
        description: 'Checks signatures, stamps and rules, and appends what passes',
        endpoints: endpoints(context),
      }),
    },
  ],
  initial: 'starting',
  states: {
    starting: { on: { Listening: 'validating' } },
    validating: {
      tags: 'ready',
      invoke: [
        { src: 'backgroundTask', input: ({ context }) => tasks(context).area },
        { src: 'backgroundTask', input: ({ context }) => tasks(context).anchors },
        { src: 'backgroundTask', input: ({ context }) => tasks(context).damage },
        { src: 'backgroundTask', input: ({ context }) => tasks(context).use },
      ],
      on: { Tick: { guard: 'isHalted', target: 'halted' } },
    },
    // Still ready: it refuses writes with the cause, and answers an audit.
    halted: {
      tags: 'ready',
      entry: ({ context: { deps } }) => {
        for (const { message } of deps.halts.values()) deps.logger.error(message);
      },
      on: {
        Tick: {
          guard: 'isWhole',
          target: 'validating',
          actions: ({ context }) => context.deps.logger.info('The logs are whole again, and writes go on.'),
        },
      },
    },
  },
});
