import type { Ledger } from '../projections/ledger/ledger.ts';
import type { Localstore } from '../projections/localstore/localstore.ts';
import { chequebookBalanceOf, coverOf } from '../rules/ledger/incentives/chequebooks.ts';
import { payoutOf } from '../rules/localstore/settlements.ts';

/** A node's chequebook, by the ledger and its own log. `available` leaves out what its uncashed cheques promise. */
export async function fundsOf(
  { ledger, localstore }: { ledger: Ledger; localstore: Localstore },
  issuer: Buffer,
): Promise<{ total: bigint; available: bigint }> {
  let promised = 0n;
  for (const { sent } of await localstore.peerBooks())
    if (sent) promised += payoutOf(sent) - (await coverOf(ledger, issuer, sent.beneficiary)).paidOut;
  // The balance is read last, so a cheque that is cashed meanwhile counts twice rather than not at all.
  const total = await chequebookBalanceOf(ledger, issuer);
  return { total, available: total > promised ? total - promised : 0n };
}
