import type { Refusal } from '../../base/refusal.ts';
import { uint, type Value } from '../../codec/codec.ts';
import { optional, struct } from '../../codec/composite.ts';
import type { NodeEvent } from '../../events/localstore.ts';
import { type Cheque, cheque } from '../../formats/swarm/incentives/cheque.ts';
import { checkCheque } from '../ledger/incentives/cheques.ts';
import { type Member, ruleBroken } from '../ledger/state.ts';

// SWAP. Debts count in the units of `retrievalPrice`. Every settlement names a running total, so one that is
// repeated after a crash changes nothing.

/** As in Bee: the units that a peer is let off each second, and the debt at which it pays. */
export const ALLOWANCE_PER_SECOND = 4_500_000;
export const PAYMENT_THRESHOLD = 13_500_000;
/** What one unit costs in the token's smallest. */
export const EXCHANGE_RATE = 100_000n;

export const settlementRecord = struct({
  sent: optional(cheque),
  received: optional(cheque),
  allowanceGiven: uint,
  allowanceTaken: uint,
  /** When the last allowance was given. */
  givenAt: uint,
});

export type Settlement = Value<typeof settlementRecord>;
/** All that a node has recorded of its dealings with one peer. */
export type PeerBooks = Settlement & { earned: number; spent: number };
export type SettlementEvent = NodeEvent<
  'ChequeIssued' | 'ChequeReceived' | 'AllowanceGiven' | 'AllowanceTaken'
>;

export const NO_SETTLEMENT: Settlement = {
  sent: null,
  received: null,
  allowanceGiven: 0,
  allowanceTaken: 0,
  givenAt: 0,
};

export function payoutOf(latest: Cheque | null): bigint {
  return latest?.cumulativePayout ?? 0n;
}

const unitsOf = (latest: Cheque | null): number => Number(payoutOf(latest) / EXCHANGE_RATE);

/** What the peer has paid beyond all that this node has counted. It goes towards the peer's next downloads. */
export function surplusOf({ earned, received, allowanceGiven }: PeerBooks): number {
  return Math.max(0, unitsOf(received) + allowanceGiven - earned);
}

/**
 * What the peer owes. Below zero, this node owes it. A surplus is no debt: two nodes whose counts differ
 * would pay it back and forth for ever.
 */
export function balanceOf(books: PeerBooks): number {
  const owedToUs = books.earned - unitsOf(books.received) - books.allowanceGiven + surplusOf(books);
  return owedToUs - (books.spent - unitsOf(books.sent) - books.allowanceTaken);
}

/** The most that the peer can be let off now. Unused seconds add up to one threshold, since nothing else bounds a debt. */
export function allowanceAt(books: PeerBooks, time: number): number {
  const seconds = Math.floor((time - books.givenAt) / 1000);
  return Math.max(0, Math.min(balanceOf(books), seconds * ALLOWANCE_PER_SECOND, PAYMENT_THRESHOLD));
}

/** The tokens to pay now: the whole debt once it has reached the threshold, as far as the funds go. */
export function paymentDue(books: PeerBooks, available: bigint): bigint {
  const debt = -balanceOf(books);
  if (debt < PAYMENT_THRESHOLD) return 0n;
  const affordable = available / EXCHANGE_RATE;
  return (BigInt(debt) < affordable ? BigInt(debt) : affordable) * EXCHANGE_RATE;
}

export type SettlementContext = { genesis: Buffer; time: number; self: Member; peer: Member | undefined };

/** Returns the settlement after the event. Whether a cheque is covered changes with the ledger, which judges that when it is cashed. */
export function settle(
  { genesis, time, self, peer }: SettlementContext,
  books: PeerBooks,
  event: SettlementEvent,
): Settlement | Refusal {
  if (!peer || peer.overlay.equals(self.overlay))
    return ruleBroken('a node settles only with another member');
  switch (event.type) {
    case 'ChequeIssued': {
      const context = {
        genesis,
        issuer: self.signer,
        beneficiary: peer.signer,
        counted: payoutOf(books.sent),
      };
      return checkCheque(context, event.cheque) ?? { ...books, sent: event.cheque };
    }
    case 'ChequeReceived': {
      const context = {
        genesis,
        issuer: peer.signer,
        beneficiary: self.signer,
        counted: payoutOf(books.received),
      };
      return checkCheque(context, event.cheque) ?? { ...books, received: event.cheque };
    }
    case 'AllowanceGiven': {
      const amount = event.total - books.allowanceGiven;
      if (amount <= 0 || amount > allowanceAt(books, time)) return ruleBroken('that allowance is not due');
      return { ...books, allowanceGiven: event.total, givenAt: time };
    }
    case 'AllowanceTaken':
      if (event.total <= books.allowanceTaken) return ruleBroken('that allowance is on record already');
      return { ...books, allowanceTaken: event.total };
  }
}
