import { hex, hex0x } from '../../../base/bytes.ts';
import type { Offence } from '../../../events/game.ts';
import { formatTokens } from '../../../formats/ethereum/amounts.ts';
import { isoTime } from '../../../log/entry-time.ts';
import type { Stake } from './records.ts';
import { isFrozen, openOffenceOf } from './stakes.ts';

// A stake as the status, the audit and `skep stake show` tell it.

export type StakeReport = {
  overlay: string;
  owner: string;
  amount: string;
  /** All that it has won. */
  reward: string;
  /** The first round in which it is free again. Null unless it is frozen. */
  frozenUntilRound: number | null;
  /** Why it was last frozen. Null once it has proved its storage since. */
  offence: Offence | null;
  lastProvedRound: number | null;
  lastProvedAt: string | null;
};

export const OFFENCES: Record<Offence, string> = {
  lost_chunks: 'had lost chunks that it could not repair',
  disagreed: 'revealed another sample than the one that was proved',
  withheld: 'did not reveal what it had committed to',
};

export function reportOfStake(stake: Stake, round: number): StakeReport {
  const { overlay, owner, amount, reward, frozenUntil, lastProvedRound, lastProvedAt } = stake;
  return {
    overlay: hex(overlay),
    owner: hex0x(owner),
    amount: String(amount),
    reward: String(reward),
    frozenUntilRound: isFrozen(stake, round) ? frozenUntil : null,
    offence: openOffenceOf(stake),
    lastProvedRound: lastProvedRound || null,
    lastProvedAt: lastProvedRound ? isoTime(lastProvedAt) : null,
  };
}

export function describeStake({
  overlay,
  amount,
  frozenUntilRound,
  offence,
  lastProvedRound,
  lastProvedAt,
}: StakeReport): string {
  return [
    `${overlay.slice(0, 16)} has ${formatTokens(BigInt(amount))} tokens at stake, and`,
    lastProvedAt
      ? `last proved its storage at ${lastProvedAt}, in round ${lastProvedRound}.`
      : 'has not proved its storage yet.',
    ...(offence ? [`It ${OFFENCES[offence]}.`] : []),
    ...(frozenUntilRound ? [`It is frozen until round ${frozenUntilRound}.`] : []),
  ].join(' ');
}
