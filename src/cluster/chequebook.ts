import { hex, hex0x } from '../base/bytes.ts';
import { chequebookOf } from '../formats/swarm/incentives/cheque.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import type { Localstore } from '../projections/localstore/localstore.ts';
import { chequebookBalanceOf, coverOf, hasChequebook } from '../rules/ledger/incentives/chequebooks.ts';
import { isCurrent } from '../rules/ledger/members.ts';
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

export type ChequebookReport = {
  overlay: string;
  issuer: string;
  address: string;
  balance: string;
  /** False once its member has drained or was removed. */
  isMember: boolean;
};

export async function chequebooksOf(ledger: Ledger): Promise<ChequebookReport[]> {
  const reports: ChequebookReport[] = [];
  for (const member of ledger.roster.all) {
    const { overlay, signer } = member;
    if (!(await hasChequebook(ledger, signer))) continue;
    reports.push({
      overlay: hex(overlay),
      issuer: hex0x(signer),
      address: hex0x(chequebookOf(signer)),
      balance: String(await chequebookBalanceOf(ledger, signer)),
      isMember: isCurrent(member),
    });
  }
  return reports;
}
