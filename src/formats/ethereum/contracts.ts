import { keccak256, word, ZERO_HASH } from '../../base/bytes.ts';
import { mappingSlot } from './storage-layout.ts';

/** The contracts of genesis. Only these have functions, and only these refuse tokens. */
export const GENESIS_CONTRACTS = [
  'token',
  'postage',
  'legacyToken',
  'migrator',
  'members',
  'streams',
  'logs',
] as const;
export type GenesisContract = (typeof GENESIS_CONTRACTS)[number];

/** These come into being with version 2 of the rules. */
export const VERSION_2_CONTRACTS = ['vaults', 'chequebooks', 'staking'] as const;
export const CONTRACT_NAMES = [...GENESIS_CONTRACTS, ...VERSION_2_CONTRACTS] as const;
export type ContractName = (typeof CONTRACT_NAMES)[number];

/** The accounts whose storage the ledger's rules keep. They have the same address in every cluster. */
export const CONTRACTS = Object.fromEntries(
  CONTRACT_NAMES.map((name) => [name, keccak256(Buffer.from(`skep.${name}`)).subarray(-20)]),
) as Record<ContractName, Buffer>;

export const ZERO_ADDRESS: Buffer = Buffer.alloc(20);

export function contractAt(address: Buffer): GenesisContract | undefined {
  return GENESIS_CONTRACTS.find((name) => CONTRACTS[name].equals(address));
}

/** No EVM runs it: the INVALID opcode and a name, so that tools see a contract there. */
export function codeOfContract(name: ContractName): Buffer {
  return Buffer.concat([Buffer.of(0xfe), Buffer.from(`skep.${name}`)]);
}

/** Binds Ethereum transactions and permits to one cluster. 48 bits, which every wallet can hold. */
export function chainIdOf(genesis: Buffer): bigint {
  return BigInt(genesis.readUIntBE(0, 6)) | (1n << 47n);
}

export const ROLES = {
  admin: ZERO_HASH,
  minter: keccak256(Buffer.from('MINTER_ROLE')),
  oracle: keccak256(Buffer.from('PRICE_ORACLE_ROLE')),
};

const [BALANCES, ALLOWANCES, PERMIT_NONCES, ROLE_MEMBERS] = [word(0), word(1), word(5), word(6)];

/** The layout of the DATAv2 contract. The legacy token shares it, and postage its roles. */
export const TOKEN_SLOTS = {
  balance: (holder: Buffer): Buffer => mappingSlot(BALANCES, holder),
  allowance: (owner: Buffer, spender: Buffer): Buffer => mappingSlot(mappingSlot(ALLOWANCES, owner), spender),
  totalSupply: word(2),
  permitNonce: (owner: Buffer): Buffer => mappingSlot(PERMIT_NONCES, owner),
  role: (role: Buffer, holder: Buffer): Buffer => mappingSlot(mappingSlot(ROLE_MEMBERS, role), holder),
  name: word(7),
  symbol: word(8),
};

/** Records are RLP, laid out as Solidity `bytes`. The lists let a state-synced node find them all. */
export const POSTAGE_SLOTS = {
  pricing: word(0),
  batch: (id: Buffer): Buffer => mappingSlot(word(1), id),
  batchCount: word(2),
  batchId: (number: number): Buffer => mappingSlot(word(3), word(number)),
};

export const MEMBER_SLOTS = {
  changeCount: word(0),
  change: (number: number): Buffer => mappingSlot(word(1), word(number)),
  /** When it joined and ended, and whether it stores, in one word for a short proof. */
  tenure: (signer: Buffer): Buffer => mappingSlot(word(2), signer),
  storingCount: word(3),
  /** The index of the ledger entry that put this version of the rules in force, or 0. */
  upgrade: (rulesVersion: number): Buffer => mappingSlot(word(4), word(rulesVersion)),
};

/** A history is its length at its own slot, and its words in a mapping from there. */
export const historySlot = (history: Buffer, number: number): Buffer => mappingSlot(history, word(number));

const hashOf = (text: string): Buffer => keccak256(Buffer.from(text));

export const STREAM_SLOTS = {
  /** A history of the hashes of all ids. */
  streams: word(0),
  details: (idHash: Buffer): Buffer => mappingSlot(word(1), idHash),
  settings: (streamId: string): Buffer => mappingSlot(word(2), hashOf(streamId)),
  /** A history of all who ever had a permission. */
  users: (streamId: string): Buffer => mappingSlot(word(3), hashOf(streamId)),
  grants: (streamId: string, userKey: Buffer): Buffer =>
    mappingSlot(mappingSlot(word(4), hashOf(streamId)), userKey),
  /** The changes to an encrypted stream's readers, and the hash chain over them. */
  readerChange: (streamId: string, number: number): Buffer =>
    mappingSlot(mappingSlot(word(5), hashOf(streamId)), word(number)),
  readersDigest: (streamId: string): Buffer => mappingSlot(word(6), hashOf(streamId)),
  joined: (streamId: string, userKey: Buffer): Buffer =>
    mappingSlot(mappingSlot(word(7), hashOf(streamId)), userKey),
  joinedCount: (streamId: string): Buffer => mappingSlot(word(8), hashOf(streamId)),
  /** A history of the hashes of the ids that have ever had a retention, and whether an id is in it. */
  retained: word(9),
  isRetained: (streamId: string): Buffer => mappingSlot(word(10), hashOf(streamId)),
  /** Whether a tenant's account has ever created a stream. */
  hasStreams: (account: Buffer): Buffer => mappingSlot(word(11), account),
};

export const LOG_SLOTS = {
  anchoredSize: (log: string): Buffer => mappingSlot(word(0), hashOf(log)),
  anchoredRoot: (log: string): Buffer => mappingSlot(word(1), hashOf(log)),
  archived: (log: string, signer: Buffer): Buffer => mappingSlot(mappingSlot(word(2), hashOf(log)), signer),
  trimmed: (log: string): Buffer => mappingSlot(word(3), hashOf(log)),
  /** The size of the latest checkpoint that this witness or authority has attested. */
  attested: (party: Buffer): Buffer => mappingSlot(word(4), party),
  /** How many erasures the log has announced. */
  erasures: (log: string): Buffer => mappingSlot(word(5), hashOf(log)),
  purgeAnnounced: (log: string): Buffer => mappingSlot(word(6), hashOf(log)),
  purged: (log: string): Buffer => mappingSlot(word(7), hashOf(log)),
};

export const CHEQUEBOOK_SLOTS = {
  isOpen: (issuer: Buffer): Buffer => mappingSlot(word(0), issuer),
  paidOut: (issuer: Buffer, beneficiary: Buffer): Buffer =>
    mappingSlot(mappingSlot(word(1), issuer), beneficiary),
  /** The index of the ledger entry that last cashed such a cheque. */
  cashedAt: (issuer: Buffer, beneficiary: Buffer): Buffer =>
    mappingSlot(mappingSlot(word(2), issuer), beneficiary),
};

export const STAKING_SLOTS = {
  amount: (overlay: Buffer): Buffer => mappingSlot(word(0), overlay),
  standing: (overlay: Buffer): Buffer => mappingSlot(word(1), overlay),
  /** The overlays of the members that have a stake. */
  stakers: word(2),
  round: word(3),
  tally: word(4),
  /** Counts the changes to this contract, so that one word tells a reader whether to read again. */
  revision: word(5),
};

/** Vaults, tenants and access keys are numbered from 1 on. Their records never change, and their settings are histories. */
export const VAULT_SLOTS = {
  vaultCount: word(0),
  vault: (vaultId: number): Buffer => mappingSlot(word(1), word(vaultId)),
  vaultSettings: (vaultId: number): Buffer => mappingSlot(word(2), word(vaultId)),
  /** The id of the vault that has this name now. */
  vaultId: (name: string): Buffer => mappingSlot(word(3), hashOf(name)),
  tenantCount: word(4),
  tenant: (number: number): Buffer => mappingSlot(word(5), word(number)),
  tenantSettings: (number: number): Buffer => mappingSlot(word(6), word(number)),
  tenantByName: (name: string): Buffer => mappingSlot(word(7), hashOf(name)),
  tenantByAccount: (account: Buffer): Buffer => mappingSlot(word(8), account),
  tenantByBatch: (batchId: Buffer): Buffer => mappingSlot(word(9), batchId),
  /** Histories of the ids of all the vaults and batches that a tenant has had. The operator is tenant 0. */
  vaultsOf: (number: number): Buffer => mappingSlot(word(10), word(number)),
  batchesOf: (number: number): Buffer => mappingSlot(word(11), word(number)),
  /** How many vaults a tenant has now. */
  liveVaults: (number: number): Buffer => mappingSlot(word(12), word(number)),
  keyCount: word(13),
  key: (number: number): Buffer => mappingSlot(word(14), word(number)),
  keyById: (id: string): Buffer => mappingSlot(word(15), hashOf(id)),
  isRevoked: (id: string): Buffer => mappingSlot(word(16), hashOf(id)),
  /** A history of the accepted jumps of the clock. */
  jumps: word(17),
};
