import { keccak256, word, ZERO_HASH } from '../../formats/bytes.ts';
import { mappingSlot } from '../../formats/storage-layout.ts';

const contractAddress = (name: string): Buffer => keccak256(Buffer.from(`skep.${name}`)).subarray(-20);

/** The accounts in the state trie whose storage the ledger's rules keep. */
export const CONTRACTS = {
  token: contractAddress('token'),
  postage: contractAddress('postage'),
  members: contractAddress('members'),
} as const;

export const ADMIN_ROLE = ZERO_HASH;

/** The storage layout of the DATAv2 contract. */
export const TOKEN_SLOTS = {
  balance: (holder: Buffer): Buffer => mappingSlot(word(0), holder),
  totalSupply: word(2),
  role: (role: Buffer, holder: Buffer): Buffer => mappingSlot(mappingSlot(word(6), role), holder),
  name: word(7),
  symbol: word(8),
};

/** These hold RLP records, laid out as Solidity `bytes`. */
export const POSTAGE_SLOTS = {
  pricing: word(0),
  batch: (id: Buffer): Buffer => mappingSlot(word(1), id),
};

export const MEMBER_SLOTS = {
  member: (signer: Buffer): Buffer => mappingSlot(word(0), signer),
};
