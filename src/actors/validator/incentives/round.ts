import type { Logger } from 'pino';
import { concatMap, distinctUntilChanged, mergeMap, type Observable, startWith } from 'rxjs';
import { setup } from 'xstate';
import { roundOf } from '../../../cluster/game.ts';
import type { Phase } from '../../../events/game.ts';
import { STAKING_SLOTS } from '../../../formats/ethereum/contracts.ts';
import type { Ledger } from '../../../projections/ledger/ledger.ts';
import { phaseMsOf, ROUND_BLOCKS } from '../../../rules/ledger/incentives/records.ts';
import { type BackgroundTask, backgroundTask } from '../../background-task.ts';
import { events } from '../../service.ts';
import type { Player } from './player.ts';

export type RoundInput = { logger: Logger; ledger: Ledger; overlay: Buffer; player: Player };
type Stage = { type: Phase | 'rest' | 'unstaked'; round: number };
type RoundEvent = { type: Stage['type'] | 'Moved' };

const RETRY_MS = 1000;
const TIMER_MS_MAX = 2 ** 31 - 1;

async function stageOf({ ledger, overlay }: RoundInput): Promise<Stage> {
  const isStaked =
    ledger.rulesVersion >= 2 && (await ledger.read('staking', STAKING_SLOTS.amount(overlay))) > 0n;
  if (!isStaked) return { type: 'unstaked', round: 0 };
  const round = await roundOf(ledger);
  return round && !round.outcome ? { type: round.phase, round: round.number } : { type: 'rest', round: 0 };
}

/** The ledger says where the round stands. A node that is behind may never see some of its phases. */
function stages(input: RoundInput): Observable<RoundEvent> {
  return input.ledger.changed.pipe(
    startWith(null),
    concatMap(() => stageOf(input)),
    distinctUntilChanged((one, other) => one.type === other.type && one.round === other.round),
    mergeMap(({ type }): RoundEvent[] => [{ type: 'Moved' }, { type }]),
  );
}

function task(
  { logger, ledger, player }: RoundInput,
  work: 'openRound' | 'logFreeze' | 'takeStep' | 'endPhase',
): BackgroundTask {
  const rests = {
    openRound: Math.min(RETRY_MS, (ROUND_BLOCKS * ledger.cluster.blockTimeMs) / 8),
    logFreeze: Number.POSITIVE_INFINITY,
    takeStep: RETRY_MS,
    endPhase: RETRY_MS,
  };
  return {
    name: 'Playing the storage game',
    logger,
    restMs: rests[work],
    run: () => player[work](),
  };
}

const stepping = (description: string) =>
  ({
    description,
    invoke: {
      src: 'backgroundTask',
      input: ({ context }: { context: RoundInput }) => task(context, 'takeStep'),
    },
    after: { phase: 'overdue' },
    on: { Moved: 'watching' },
  }) as const;

/** This node's part in the rounds of the storage game. */
export const round = setup({
  types: {} as { input: RoundInput; context: RoundInput; events: RoundEvent },
  actors: { backgroundTask, events },
  delays: { phase: ({ context }) => Math.min(phaseMsOf(context.ledger.cluster), TIMER_MS_MAX) },
}).createMachine({
  id: 'round',
  context: ({ input }) => input,
  invoke: { src: 'events', input: ({ context }) => stages(context) },
  initial: 'watching',
  states: {
    watching: {
      description: 'Runs nothing. A node without a stake stays here.',
      on: {
        rest: 'resting',
        enter: 'entering',
        draw: 'drawing',
        list: 'listing',
        commit: 'committing',
        reveal: 'revealing',
        claim: 'claiming',
      },
    },
    resting: {
      description:
        'Opens the next round when its time has come, if this node holds enough chunks for a sample.',
      invoke: [
        { src: 'backgroundTask', input: ({ context }) => task(context, 'openRound') },
        { src: 'backgroundTask', input: ({ context }) => task(context, 'logFreeze') },
      ],
      on: { Moved: 'watching' },
    },
    entering: stepping('Commits to its part of the anchor.'),
    drawing: stepping('Reveals that part.'),
    listing: stepping('Names the chunks that it holds from the anchor on, if it is one of their replicas.'),
    committing: stepping('Samples the listed chunks, and commits to the result.'),
    revealing: stepping('Reveals its sample.'),
    claiming: stepping('Proves the sample to another player, if it has won.'),
    overdue: {
      description:
        'Ends the phase. It has watched it for a whole length itself, so after an outage the others have had their time too.',
      invoke: { src: 'backgroundTask', input: ({ context }) => task(context, 'endPhase') },
      on: { Moved: 'watching' },
    },
  },
});
