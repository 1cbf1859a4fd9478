import { filter, interval, map, merge, type Observable, tap } from 'rxjs';
import { fromEventObservable, setup } from 'xstate';
import { EMPTY, ZERO_HASH } from '../../base/bytes.ts';
import type { ServiceEndpoint } from '../../bus/service.ts';
import { proposeArea } from '../../cluster/proposals.ts';
import { NOTICES, VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import { type Duty, duty } from '../background-task.ts';
import type { Needs } from '../parts.ts';
import { feed, type Listening, service } from '../service.ts';
import {
  type ChunkCommandParts,
  evictChunks,
  keepChunks,
  recordEvent,
  storeChunks,
} from './chunk-commands.ts';
import { ledgerEndpoints } from './ledger-commands.ts';
import { anchoring, type ProofParts, proofEndpoints } from './log-proofs.ts';
import { followMessageLogs, MessageIntake, type MessageParts } from './message-commands.ts';
import { MessageHistory } from './message-history.ts';
import { Observations } from './observations.ts';

export type ValidatorParts = ChunkCommandParts &
  MessageParts &
  ProofParts &
  Needs<'tallies' | 'peers' | 'ledger' | 'ledgerRunner' | 'localstore' | 'wallet' | 'halts'>;

type Context = { parts: ValidatorParts; observations: Observations };

const LOG_POLL_MS = 2000;
const RECORD_EVERY_MS = 1000;
const HEALTH_CHECK_MS = 250;

function endpoints({ parts, observations }: Context): ServiceEndpoint[] {
  const { messenger, localstore } = parts;
  const done = (): Record<string, never> => ({});
  const [intake, history] = [new MessageIntake(parts), new MessageHistory(parts)];
  return [
    messenger.answer(VALIDATOR.store, (request) => storeChunks(parts, request).then(done)),
    messenger.answer(VALIDATOR.keep, (request) => keepChunks(parts, request).then(done)),
    messenger.answer(VALIDATOR.evict, async (request) => ({
      evicted: await evictChunks(parts, request, (address) => observations.isTouched(address)),
    })),
    messenger.answer(VALIDATOR.recordDamage, () => observations.recordDamage().then(done)),
    messenger.answer(VALIDATOR.record, ({ event }) => recordEvent(parts, event).then(done)),
    ...ledgerEndpoints(parts),
    ...proofEndpoints(parts),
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

function duties({
  parts,
  observations,
}: Context): Record<'ledger' | 'nodeLog' | 'messages' | 'anchors' | 'area' | 'damage' | 'use', Duty> {
  const {
    logger,
    messenger: { bus },
    ledger,
    ledgerRunner,
    nodeRunner,
    chunks,
  } = parts;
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
      run: () => followMessageLogs(parts),
    },
    anchors: { name: 'Anchoring', logger, restMs: parts.anchorIntervalMs, run: anchoring(parts) },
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
  parts: {
    messenger: { bus },
    ledgerRunner,
  },
  observations,
}: Context): Observable<unknown> {
  const announcements = ledgerRunner.appended.pipe(tap(() => bus.notify(bus.subject(NOTICES.ledger), EMPTY)));
  return merge(observations.gather(), announcements);
}

/** Checks signatures, stamps and rules, and appends what passes to the ledger, the messages logs and the node's log. */
export const validator = setup({
  types: {} as { input: ValidatorParts; context: Context; events: Listening | { type: 'Tick' } },
  actors: {
    service,
    duty,
    feed,
    ticks: fromEventObservable(() => interval(HEALTH_CHECK_MS).pipe(map(() => ({ type: 'Tick' })))),
  },
  guards: {
    isHalted: ({ context }) => context.parts.halts.size > 0,
    isWhole: ({ context }) => context.parts.halts.size === 0,
  },
}).createMachine({
  id: 'validator',
  context: ({ input }) => ({ parts: input, observations: new Observations(input) }),
  invoke: [
    { src: 'ticks' },
    { src: 'feed', input: ({ context }) => feeds(context) },
    { src: 'duty', input: ({ context }) => duties(context).ledger },
    { src: 'duty', input: ({ context }) => duties(context).nodeLog },
    { src: 'duty', input: ({ context }) => duties(context).messages },
    {
      src: 'service',
      input: ({ context }) => ({
        messenger: context.parts.messenger,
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
        { src: 'duty', input: ({ context }) => duties(context).area },
        { src: 'duty', input: ({ context }) => duties(context).anchors },
        { src: 'duty', input: ({ context }) => duties(context).damage },
        { src: 'duty', input: ({ context }) => duties(context).use },
      ],
      on: { Tick: { guard: 'isHalted', target: 'halted' } },
    },
    // Still ready: it refuses writes with the cause, and answers an audit.
    halted: {
      tags: 'ready',
      entry: ({ context: { parts } }) => {
        for (const { message } of parts.halts.values()) parts.logger.error(message);
      },
      on: {
        Tick: {
          guard: 'isWhole',
          target: 'validating',
          actions: ({ context }) => context.parts.logger.info('The logs are whole again, and writes go on.'),
        },
      },
    },
  },
});
