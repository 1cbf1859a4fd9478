import { keccak256, word } from '../../../base/bytes.ts';
import type { Offence, Outcome, Phase } from '../../../events/game.ts';
import { SAMPLE_SIZE } from '../../../formats/swarm/incentives/sample.ts';
import { Placement } from '../placement.ts';
import type { Execution } from '../state.ts';
import { anchorFrom, candidatesOf, depthOf, type Entrant, winnerAmong } from './draws.ts';
import {
  isAmong,
  latestRoundOf,
  type Player,
  phaseMsOf,
  type Round,
  roundAt,
  type Stake,
  stakeOf,
  tallyOf,
} from './records.ts';
import { isFrozen, isStoringMember } from './stakes.ts';

// How a round goes from one phase to the next, once all have taken their step or the deadline has passed.

/** As in Swarm, withholding a reveal costs twice as many rounds as being wrong. */
export const FROZEN_ROUNDS: Record<Offence, number> = { lost_chunks: 4, disagreed: 4, withheld: 8 };

const overlaysOf = (players: readonly Player[]): Buffer[] => players.map(({ overlay }) => overlay);

export async function advanceIfComplete(execution: Execution): Promise<void> {
  const round = (await latestRoundOf(execution.state)) as Round;
  if (round.due.length === 0) await advance(execution, round);
}

export async function advance(execution: Execution, round: Round): Promise<void> {
  const acted = round.players.filter(({ overlay }) => isAmong(round.done, overlay));
  switch (round.phase) {
    case 'enter':
    case 'commit':
      if (acted.length < round.quorum) return close(execution, round, 'too_few_players');
      return begin(execution, round, round.phase === 'enter' ? 'draw' : 'reveal', overlaysOf(acted));
    case 'list':
      if (acted.length === 0) return close(execution, round, 'too_few_players');
      if (candidatesOf(await tallyOf(execution.state)).length < SAMPLE_SIZE)
        return close(execution, round, 'too_few_chunks');
      return begin(execution, round, 'commit', overlaysOf(round.players));
    case 'draw':
    case 'reveal':
      // If nobody has revealed, nobody has seen a draw to shy away from. That is what an outage looks like.
      if (acted.length === 0) return close(execution, round, 'too_few_players');
      await freeze(execution, round, round.due, 'withheld');
      return round.phase === 'draw'
        ? drawNeighbourhood(execution, round, acted)
        : drawWinner(execution, round, acted);
    case 'claim':
      return close(execution, round, 'unclaimed');
  }
}

export function begin(
  { state, emit }: Execution,
  { number }: Pick<Round, 'number'>,
  phase: Phase,
  due: Buffer[],
): Promise<void> {
  return emit({
    type: 'PhaseBegan',
    round: number,
    phase,
    deadline: state.entry.time + phaseMsOf(state.cluster),
    due,
  });
}

export function close({ emit }: Execution, { number }: Round, outcome: Outcome): Promise<void> {
  return emit({ type: 'RoundClosed', round: number, outcome });
}

/** A member that has been drained, removed or found absent meanwhile owes the round nothing. */
export async function freeze(
  { state, emit }: Execution,
  { number }: Round,
  offenders: Buffer[],
  offence: Offence,
): Promise<void> {
  const overlays = offenders.filter((overlay) => isStoringMember(state.members, overlay));
  const until = roundAt(state.cluster, state.entry.time) + 1 + FROZEN_ROUNDS[offence];
  if (overlays.length > 0) await emit({ type: 'StakesFrozen', round: number, overlays, offence, until });
}

async function drawNeighbourhood(execution: Execution, round: Round, players: Player[]): Promise<void> {
  const { state } = execution;
  const anchor = anchorFrom(keccak256(state.cluster.genesis, word(round.number)), players);
  const placement = new Placement(state.members, state.cluster.replicas);
  const selected: Buffer[] = [];
  for (const { overlay } of placement.replicasOf(anchor)) {
    const stake = isAmong(round.done, overlay) ? await stakeOf(state, overlay) : null;
    if (stake && stake.amount > 0n && !isFrozen(stake, round.number)) selected.push(overlay);
  }
  const depth = depthOf(placement);
  await execution.emit({
    type: 'NeighbourhoodDrawn',
    round: round.number,
    anchor,
    depth,
    players: overlaysOf(players),
    selected,
  });
  return selected.length > 0
    ? begin(execution, round, 'list', selected)
    : close(execution, round, 'no_staked_replica');
}

async function drawWinner(execution: Execution, round: Round, players: Player[]): Promise<void> {
  const secondAnchor = anchorFrom(round.anchor, players);
  const entrants: Entrant[] = [];
  for (const { overlay, sample, isSelected } of players) {
    const { amount } = (await stakeOf(execution.state, overlay)) as Stake;
    if (isSelected && amount > 0n) entrants.push({ overlay, sample, stake: amount });
  }
  const winner = winnerAmong(entrants, secondAnchor);
  if (!winner) return close(execution, round, 'no_sample');
  await execution.emit({
    type: 'WinnerDrawn',
    round: round.number,
    secondAnchor,
    truth: winner.sample,
    winner: winner.overlay,
  });
  return begin(execution, round, 'claim', [winner.overlay]);
}
