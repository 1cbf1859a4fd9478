import { hex, hex0x } from '../../../base/bytes.ts';
import { Refusal } from '../../../base/refusal.ts';
import type { CommandOf } from '../../../events/commands.ts';
import type { EffectOf } from '../../../events/effects.ts';
import { type Offence, STAKES_MAX } from '../../../events/game.ts';
import { formatTokens } from '../../../formats/ethereum/amounts.ts';
import { CONTRACTS } from '../../../formats/ethereum/contracts.ts';
import { isCurrent, isStoring } from '../members.ts';
import type { Execution, Member } from '../state.ts';
import { moveTokens } from '../token.ts';
import { latestRoundOf, playerIn, roundAt, type Stake, stakeOf, stakersOf } from './records.ts';

// A stake stands for one member. Whoever pays it in owns it, and gets what that member wins.

/** Bee's figure. With this token's 18 decimals it is a tenth of one. */
export const STAKE_MIN = 10n ** 17n;

export function isFrozen({ frozenUntil }: Stake, round: number): boolean {
  return round < frozenUntil;
}

/** Why it was frozen, unless it has proved its storage since. */
export function openOffenceOf({ frozenFor, lastFrozenRound, lastProvedRound }: Stake): Offence | null {
  return lastFrozenRound > lastProvedRound ? frozenFor : null;
}

/** A missed reveal does not take the place of a failed sample, or a member could hide the one behind the other. */
export function afterFreeze(
  stake: Stake,
  { round, offence, until }: EffectOf<'StakesFrozen'>,
): Partial<Stake> {
  return {
    frozenUntil: Math.max(stake.frozenUntil, until),
    frozenFor: offence === 'withheld' ? (openOffenceOf(stake) ?? offence) : offence,
    lastFrozenRound: round,
  };
}

export function isStoringMember(members: readonly Member[], overlay: Buffer): boolean {
  return members.some((member) => member.overlay.equals(overlay) && isStoring(member));
}

/** A frozen stake still enters, so that the one that is left over never draws alone. */
export function mayEnter(stake: Stake, members: readonly Member[], round: number): boolean {
  return stake.amount > 0n && stake.firstRound <= round && isStoringMember(members, stake.overlay);
}

/** What can be withdrawn while the member stays in the game. */
export function surplusOf(stake: Stake | null, round: number): bigint {
  return stake && stake.amount > STAKE_MIN && !isFrozen(stake, round) ? stake.amount - STAKE_MIN : 0n;
}

export async function depositStake(
  execution: Execution,
  { overlay, amount }: CommandOf<'DepositStake'>,
): Promise<void> {
  const { state, sender } = execution;
  if (!state.members.some((member) => member.overlay.equals(overlay) && isCurrent(member) && !member.light))
    throw new Refusal(
      'not_found',
      `No member that stores chunks has the overlay ${hex(overlay)}. See "skep member list".`,
    );
  const stake = await stakeOf(state, overlay);
  const held = stake?.amount ?? 0n;
  if (stake && held > 0n && !stake.owner.equals(sender)) throw notOwner(stake);
  if (amount === 0n || held + amount < STAKE_MIN)
    throw new Refusal(
      'insufficient_amount',
      `A deposit must be above zero, and bring the stake to at least ${formatTokens(STAKE_MIN)} tokens, which is ${STAKE_MIN} of the smallest unit.`,
    );
  if (held === 0n && (await stakersOf(state)).length >= STAKES_MAX)
    throw new Refusal('not_permitted', `At most ${STAKES_MAX} members have a stake. Withdraw one first.`);
  await moveTokens(execution, 'token', sender, CONTRACTS.staking, amount);
  // A new stake waits for the next round, so that nobody joins one whose draw it has seen.
  const firstRound = stake && held > 0n ? stake.firstRound : roundAt(state.cluster, state.entry.time) + 1;
  await execution.emit({ type: 'StakeChanged', overlay, owner: sender, amount: held + amount, firstRound });
}

/** The tokens go to the owner. The admin may send them back too, to free a place that a stranger has taken. */
export async function withdrawStake(
  execution: Execution,
  { overlay, amount }: CommandOf<'WithdrawStake'>,
): Promise<void> {
  const { state, sender } = execution;
  const stake = await stakeOf(state, overlay);
  if (!stake || stake.amount === 0n)
    throw new Refusal('not_staked', `Member ${hex(overlay)} has no stake. See "skep stake show".`);
  if (!sender.equals(stake.owner) && !sender.equals(state.cluster.admin)) throw notOwner(stake);
  const taken = amount ?? stake.amount;
  const left = stake.amount - taken;
  if (taken === 0n || (left !== 0n && left < STAKE_MIN))
    throw new Refusal(
      'invalid_amount',
      `The stake is ${formatTokens(stake.amount)} tokens. Withdraw all of it, or a part that leaves ${formatTokens(STAKE_MIN)}.`,
    );
  if (isFrozen(stake, roundAt(state.cluster, state.entry.time)))
    throw new Refusal('stake_frozen', `The stake is frozen. Withdraw it from round ${stake.frozenUntil} on.`);
  const round = await latestRoundOf(state);
  if (round && !round.outcome && playerIn(round, overlay) && isStoringMember(state.members, overlay))
    throw new Refusal(
      'stake_in_play',
      `The stake plays in round ${round.number}. Try again once that has ended.`,
    );
  const { owner, firstRound } = stake;
  await moveTokens(execution, 'token', CONTRACTS.staking, owner, taken);
  await execution.emit({ type: 'StakeChanged', overlay, owner, amount: left, firstRound });
}

function notOwner({ owner }: Stake): Refusal {
  return new Refusal('not_permitted', `That member's stake belongs to ${hex0x(owner)}. Sign with its key.`);
}
