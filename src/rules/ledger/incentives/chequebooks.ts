import { hex0x } from '../../../base/bytes.ts';
import { orThrow, Refusal } from '../../../base/refusal.ts';
import type { CommandOf } from '../../../events/commands.ts';
import { formatTokens } from '../../../formats/ethereum/amounts.ts';
import { CHEQUEBOOK_SLOTS, TOKEN_SLOTS } from '../../../formats/ethereum/contracts.ts';
import { chequebookOf } from '../../../formats/swarm/incentives/cheque.ts';
import type { StateSlots } from '../history.ts';
import { isCurrent } from '../members.ts';
import type { Execution } from '../state.ts';
import { moveTokens, requireOpenAccount } from '../token.ts';
import { checkCheque, checkCovered } from './cheques.ts';

// A chequebook is known by its issuer, which is a member's own key. A deposit is a plain transfer to it.

export async function hasChequebook(state: StateSlots, issuer: Buffer): Promise<boolean> {
  return (await state.read('chequebooks', CHEQUEBOOK_SLOTS.isOpen(issuer))) > 0n;
}

export function chequebookBalanceOf(state: StateSlots, issuer: Buffer): Promise<bigint> {
  return state.read('token', TOKEN_SLOTS.balance(chequebookOf(issuer)));
}

export async function coverOf(
  state: StateSlots,
  issuer: Buffer,
  beneficiary: Buffer,
): Promise<{ balance: bigint; paidOut: bigint }> {
  return {
    balance: await chequebookBalanceOf(state, issuer),
    paidOut: await state.read('chequebooks', CHEQUEBOOK_SLOTS.paidOut(issuer, beneficiary)),
  };
}

/** It opens once, so a node that crashes and tries again does not take a second deposit. */
export async function openChequebook(
  execution: Execution,
  { issuer, deposit }: CommandOf<'OpenChequebook'>,
): Promise<void> {
  const { state, sender } = execution;
  if (!sender.equals(issuer) && !sender.equals(state.cluster.wallet))
    throw new Refusal(
      'not_permitted',
      "Only a member or the cluster's wallet opens that member's chequebook.",
    );
  if (!state.members.some((member) => isCurrent(member) && member.signer.equals(issuer)))
    throw new Refusal('not_found', `No member has the key ${hex0x(issuer)}. See "skep member list".`);
  if (await hasChequebook(state, issuer))
    throw new Refusal(
      'chequebook_exists',
      `${hex0x(issuer)} has a chequebook already. Deposit into it instead.`,
    );
  await execution.emit({ type: 'ChequebookOpened', issuer, chequebook: chequebookOf(issuer) });
  if (deposit > 0n) await moveTokens(execution, 'token', sender, chequebookOf(issuer), deposit);
}

/** The beneficiary sends it, and is paid in full into its own chequebook, or not at all. */
export async function cashCheque(
  execution: Execution,
  { issuer, cheque }: CommandOf<'CashCheque'>,
): Promise<void> {
  const { state, sender: beneficiary } = execution;
  const cover = await coverOf(state, issuer, beneficiary);
  orThrow(
    checkCheque({ genesis: state.cluster.genesis, issuer, beneficiary, counted: cover.paidOut }, cheque),
  );
  orThrow(checkCovered(cover, cheque));
  const { chequebook, cumulativePayout } = cheque;
  const amount = cumulativePayout - cover.paidOut;
  await moveTokens(execution, 'token', chequebook, chequebookOf(beneficiary), amount);
  await execution.emit({ type: 'ChequeCashed', issuer, beneficiary, cumulativePayout, amount });
}

/** The admin may empty the chequebook of a former member, whose key may be gone with its disk. */
export async function withdrawFromChequebook(
  execution: Execution,
  { issuer, to, amount }: CommandOf<'WithdrawFromChequebook'>,
): Promise<void> {
  const { state, sender } = execution;
  const isFormer = state.members.some((member) => member.signer.equals(issuer) && !isCurrent(member));
  if (!sender.equals(issuer) && !(isFormer && sender.equals(state.cluster.admin)))
    throw new Refusal('not_permitted', `Only ${hex0x(issuer)} withdraws from its chequebook. Ask that node.`);
  if (amount === 0n)
    throw new Refusal('invalid_amount', 'There is nothing to withdraw. Give an amount above zero.');
  await requireOpenAccount(state, to);
  await moveTokens(execution, 'token', chequebookOf(issuer), to, amount);
}

/** `available` is the balance less the cheques that have not been cashed. Only the issuer knows those. */
export function checkAvailable(available: bigint, amount: bigint): Refusal | null {
  if (amount <= available) return null;
  return new Refusal(
    'out_of_funds',
    `It takes ${formatTokens(amount)} tokens, and the chequebook has ${formatTokens(available)} that no cheque has promised. Deposit more, or take less.`,
  );
}
