import { hex0x } from '../../../base/bytes.ts';
import { Refusal } from '../../../base/refusal.ts';
import { formatTokens } from '../../../formats/ethereum/amounts.ts';
import { chainIdOf } from '../../../formats/ethereum/contracts.ts';
import { isSignedBy } from '../../../formats/keys/identity.ts';
import { type Cheque, chequebookOf, chequeDigest } from '../../../formats/swarm/incentives/cheque.ts';

// What makes a cheque good. The node that takes one and the ledger that cashes it judge alike.

/** `counted` is the cumulative payout that has been taken from this issuer already. */
export type ChequeContext = { genesis: Buffer; issuer: Buffer; beneficiary: Buffer; counted: bigint };

export function checkCheque(
  { genesis, issuer, beneficiary, counted }: ChequeContext,
  cheque: Cheque,
): Refusal | null {
  if (!cheque.beneficiary.equals(beneficiary))
    return new Refusal(
      'cheque_misdirected',
      `The cheque is for ${hex0x(cheque.beneficiary)}, and not for ${hex0x(beneficiary)}. Only its beneficiary can use it.`,
    );
  const digest = chequeDigest(chainIdOf(genesis), cheque);
  if (!cheque.chequebook.equals(chequebookOf(issuer)) || !isSignedBy(issuer, digest, cheque.signature))
    return new Refusal(
      'bad_signature',
      `The cheque is not one that ${hex0x(issuer)} signed for its own chequebook in this cluster. Ask for a new one.`,
    );
  if (cheque.cumulativePayout > counted) return null;
  return new Refusal(
    'cheque_replayed',
    `The cheque adds nothing to the ${formatTokens(counted)} tokens that earlier ones have paid. Wait for a later one.`,
  );
}

/** `paidOut` is what the chequebook has paid this beneficiary so far. */
export function checkCovered(
  { balance, paidOut }: { balance: bigint; paidOut: bigint },
  { chequebook, cumulativePayout }: Cheque,
): Refusal | null {
  if (cumulativePayout - paidOut <= balance) return null;
  return new Refusal(
    'cheque_not_covered',
    `The cheque needs ${formatTokens(cumulativePayout - paidOut)} tokens, and chequebook ${hex0x(chequebook)} has ${formatTokens(balance)}. Its owner must deposit more.`,
  );
}
