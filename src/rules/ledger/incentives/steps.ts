import { hex, hex0x } from '../../../base/bytes.ts';
import { Refusal } from '../../../base/refusal.ts';
import type { CommandOf } from '../../../events/commands.ts';
import type { Phase } from '../../../events/game.ts';
import { areDistinct } from '../../../formats/swarm/chunk.ts';
import { commitmentOf } from '../../../formats/swarm/incentives/sample.ts';
import { isoTime } from '../../../log/entry-time.ts';
import type { Execution, LedgerState } from '../state.ts';
import { isInNeighbourhood } from './draws.ts';
import { advance, advanceIfComplete, begin } from './phases.ts';
import {
  isAmong,
  latestRoundOf,
  NO_SAMPLE,
  type Player,
  playerIn,
  type Round,
  roundAt,
  stakesOf,
} from './records.ts';
import { mayEnter } from './stakes.ts';

// The steps that players take. Each is signed with the member's own key.

const PHASES: readonly Phase[] = ['enter', 'draw', 'list', 'commit', 'reveal', 'claim'];

/** The first to enter opens the round. */
export async function enterRound(
  execution: Execution,
  { round: number, commitment }: CommandOf<'EnterRound'>,
): Promise<void> {
  const { state, emit } = execution;
  const eligible = (await stakesOf(state))
    .filter((stake) => mayEnter(stake, state.members, number))
    .map(({ overlay }) => overlay);
  if (!isAmong(eligible, overlayOfSender(execution)))
    throw new Refusal(
      'not_staked',
      `This member has no stake that plays in round ${number}. A new one plays from the next round on.`,
    );
  const latest = await latestRoundOf(state);
  if (
    (!latest || (latest.outcome && latest.number < number)) &&
    number === roundAt(state.cluster, state.entry.time)
  ) {
    await emit({ type: 'RoundOpened', round: number, quorum: Math.min(2, eligible.length) });
    await begin(execution, { number }, 'enter', eligible);
  }
  const { overlay } = await turnOf(execution, number, 'enter');
  await emit({ type: 'PlayerCommitted', overlay, commitment, sealedSample: NO_SAMPLE });
  await advanceIfComplete(execution);
}

export async function revealDraw(
  execution: Execution,
  { round: number, nonce }: CommandOf<'RevealDraw'>,
): Promise<void> {
  await reveal(execution, await turnOf(execution, number, 'draw'), NO_SAMPLE, nonce);
}

export async function listChunks(
  execution: Execution,
  { round: number, chunks }: CommandOf<'ListChunks'>,
): Promise<void> {
  const { round, overlay } = await turnOf(execution, number, 'list');
  if (!areDistinct(chunks) || !chunks.every((address) => isInNeighbourhood(round, address)))
    throw new Refusal(
      'malformed',
      `List each chunk once, and only those that share ${round.depth} leading bits with the anchor.`,
    );
  await execution.emit({ type: 'ChunksListed', overlay, chunks });
  await advanceIfComplete(execution);
}

export async function commitSample(
  execution: Execution,
  { round: number, commitment, sealedSample }: CommandOf<'CommitSample'>,
): Promise<void> {
  const { overlay } = await turnOf(execution, number, 'commit');
  await execution.emit({ type: 'PlayerCommitted', overlay, commitment, sealedSample });
  await advanceIfComplete(execution);
}

export async function revealSample(
  execution: Execution,
  { round: number, sample, nonce }: CommandOf<'RevealSample'>,
): Promise<void> {
  await reveal(execution, await turnOf(execution, number, 'reveal'), sample, nonce);
}

/** Anyone may end a phase that is overdue. Until somebody does, its steps are still taken. */
export async function endPhase(
  execution: Execution,
  { round: number, phase }: CommandOf<'EndPhase'>,
): Promise<void> {
  const round = await roundIn(execution.state, number, phase);
  if (execution.state.entry.time <= round.deadline)
    throw new Refusal(
      'step_early',
      `The ${phase} phase of round ${number} lasts until ${isoTime(round.deadline)}. Wait until then.`,
    );
  await advance(execution, round);
}

export type Turn = { round: Round; overlay: Buffer };

/** Refuses unless the sender has this step to take now. */
export async function turnOf(execution: Execution, number: number, phase: Phase): Promise<Turn> {
  const round = await roundIn(execution.state, number, phase);
  const overlay = overlayOfSender(execution);
  if (isAmong(round.due, overlay)) return { round, overlay };
  if (isAmong(round.done, overlay))
    throw new Refusal(
      'step_repeated',
      `This member has taken the ${phase} step of round ${number} already. Wait for the next phase.`,
    );
  throw new Refusal(
    'not_playing',
    `Member ${hex(overlay)} has no ${phase} step to take in round ${number}. Wait for the next round.`,
  );
}

async function roundIn(state: LedgerState, number: number, phase: Phase): Promise<Round> {
  const round = await latestRoundOf(state);
  const isLatest = round?.number === number;
  if (round && isLatest && !round.outcome && round.phase === phase) return round;
  const isOver =
    round && isLatest
      ? round.outcome !== null || PHASES.indexOf(phase) < PHASES.indexOf(round.phase)
      : number < roundAt(state.cluster, state.entry.time);
  throw isOver
    ? new Refusal('step_late', `The ${phase} phase of round ${number} is over. Wait for the next round.`)
    : new Refusal('step_early', `The ${phase} phase of round ${number} has not begun. Wait for it.`);
}

async function reveal(
  execution: Execution,
  { round, overlay }: Turn,
  sample: Buffer,
  nonce: Buffer,
): Promise<void> {
  if (
    !commitmentOf(overlay, round.depth, sample, nonce).equals((playerIn(round, overlay) as Player).commitment)
  )
    throw new Refusal(
      'reveal_mismatch',
      'The reveal differs from its commitment. Reveal the very values that were committed to.',
    );
  await execution.emit({ type: 'PlayerRevealed', overlay, sample, nonce });
  await advanceIfComplete(execution);
}

function overlayOfSender({ state, sender }: Execution): Buffer {
  const member = state.members.find(({ signer }) => signer.equals(sender));
  if (member) return member.overlay;
  throw new Refusal('not_playing', `Only members play, each with its own key, and ${hex0x(sender)} is none.`);
}
