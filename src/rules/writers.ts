import type { Member } from './ledger/state.ts';

// Who may sign the entries of a log. Anything that another signs is a stray, and is passed over.

/** The members of one moment. */
export type Members = { find(signer: Buffer): Member | undefined };

/** The cluster key founds the cluster and admits members. Members write the rest. */
export function mayWriteLedger({ wallet }: { wallet: Buffer }, members: Members, signer: Buffer): boolean {
  return signer.equals(wallet) || members.find(signer) !== undefined;
}

export function mayWriteShard(members: Members, signer: Buffer): boolean {
  return members.find(signer) !== undefined;
}

export function mayWriteOwnLog(overlay: Buffer, members: Members, signer: Buffer): boolean {
  return members.find(signer)?.overlay.equals(overlay) ?? false;
}

/** A blank outlasts the membership of whoever made it. */
export function mayBlank(everMembers: readonly Member[], signer: Buffer): boolean {
  return everMembers.some((member) => member.signer.equals(signer));
}
