import { Refusal } from '../../base/refusal.ts';

// What a state that another member sent must meet, before a node starts from it.

export function checkSyncedTrie(built: Buffer, signed: Buffer): Refusal | null {
  return built.equals(signed)
    ? null
    : new Refusal('bad_proof', 'The ranges do not add up to the signed root.');
}

/** `withOwnCode` is the state's root once this Skep has put in the code of its contracts. */
export function checkSyncedContracts(withOwnCode: Buffer, signed: Buffer): Refusal | null {
  if (withOwnCode.equals(signed)) return null;
  return new Refusal('bad_proof', "The state has other contracts than this Skep's. Upgrade it.");
}
