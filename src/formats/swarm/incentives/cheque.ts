import { keccak256, word } from '../../../base/bytes.ts';
import { account, signature, uint256, type Value } from '../../../codec/codec.ts';
import { struct } from '../../../codec/composite.ts';
import type { SigningKey } from '../../keys/identity.ts';

// Bee's cheque, signed by EIP-712. It names all that its chequebook has ever promised the beneficiary,
// so only the latest one counts.

export const cheque = struct({
  chequebook: account,
  beneficiary: account,
  cumulativePayout: uint256,
  signature,
});

export type Cheque = Value<typeof cheque>;
export type ChequeTerms = Omit<Cheque, 'signature'>;

const hashOf = (text: string): Buffer => keccak256(Buffer.from(text));
const DOMAIN_TYPE = hashOf('EIP712Domain(string name,string version,uint256 chainId)');
const CHEQUE_TYPE = hashOf('Cheque(address chequebook,address beneficiary,uint256 cumulativePayout)');

export function chequeDigest(chainId: bigint, terms: ChequeTerms): Buffer {
  return keccak256(
    Buffer.of(0x19, 0x01),
    keccak256(DOMAIN_TYPE, hashOf('Chequebook'), hashOf('1.0'), word(chainId)),
    keccak256(CHEQUE_TYPE, word(terms.chequebook), word(terms.beneficiary), word(terms.cumulativePayout)),
  );
}

export function signCheque(chainId: bigint, terms: ChequeTerms, issuer: SigningKey): Cheque {
  return { ...terms, signature: issuer.sign(chequeDigest(chainId, terms)) };
}

/** The token account of a member's chequebook. No key has this address, so only the ledger's rules spend from it. */
export function chequebookOf(issuer: Buffer): Buffer {
  return keccak256(Buffer.from('skep.chequebook'), issuer).subarray(-20);
}
