import { keccak256 } from '../base/bytes.ts';
import {
  account,
  blob,
  bool,
  encode,
  hash32,
  oneOf,
  signature,
  text,
  uint,
  uint256,
  uintUpTo,
  type Value,
} from '../codec/codec.ts';
import { list, optional, struct, union } from '../codec/composite.ts';
import { ethereumMessageDigest, type SigningKey } from '../formats/keys/identity.ts';
import { STREAM_NAME_BYTES_MAX, scheme, streamId } from '../formats/streams/message.ts';
import { cheque } from '../formats/swarm/incentives/cheque.ts';
import { RETENTION_MODES } from '../formats/vaults/retention.ts';
import { listedChunks, phase, witnesses } from './game.ts';
import { vaultName } from './vaults.ts';

export const TEXT_BYTES_MAX = 256;
export const CALL_DATA_BYTES_MAX = 8192;
export const TRANSACTION_BYTES_MAX = 16 * 1024;

export const label = text(TEXT_BYTES_MAX);
export const callData = blob(CALL_DATA_BYTES_MAX);
export const tokenName = oneOf('token', 'legacyToken');
/** The contracts that have roles. */
export const guardedName = oneOf('token', 'postage');

const byte = uintUpTo(255);
const roleChange = { contract: guardedName, role: hash32, account };

export const PERMISSIONS = ['publish', 'subscribe', 'edit', 'delete', 'grant'] as const;
export type Permission = (typeof PERMISSIONS)[number];

export const description = text(1024);
export const streamSettings = { partitions: byte, signatures: scheme, quantumResistant: bool, description };
/** Messages are erased at this age. Null keeps them. */
const retainMs = optional(uintUpTo(2 ** 48 - 1));
export const streamProtection = { encrypted: bool, retainMs };
/** `user` is a user key. */
const permissionChange = {
  streamId,
  user: hash32,
  permissions: list(oneOf(...PERMISSIONS), PERMISSIONS.length),
};

/** Empty for the operator. */
export const tenantName = text(63);
export const accessKeyId = text(20);
export const vaultSettings = {
  versioning: oneOf('off', 'enabled', 'suspended'),
  defaultRetention: optional(struct({ mode: oneOf(...RETENTION_MODES), years: uint, milliseconds: uint })),
  /** S3's switch for Object Lock. It is `unset` in a vault that S3 has neither made nor switched. */
  objectLock: oneOf('unset', 'disabled', 'enabled'),
};
export const tenantSettings = { quota: optional(uint), disabled: bool };
export const accessKeyTerms = {
  accessKeyId,
  tenant: tenantName,
  readOnly: bool,
  bypassGovernance: bool,
  rateLimit: uint,
};

/** What a key's holder can ask of the ledger. Amounts are in the token's smallest unit. */
export const command = union({
  Join: [1, { signer: account, overlayNonce: hash32, light: bool, checkpointKey: hash32 }],
  Drain: [2, { overlay: hash32 }],
  Remove: [3, { overlay: hash32 }],
  /** Uses a nonce and does nothing, as a transaction to a plain account does. */
  Touch: [4, { account }],
  /** Puts the next version of the rules in force, for the entries that cite this one or a later. */
  Upgrade: [5, { rulesVersion: uint }],

  CreateBatch: [
    10,
    { owner: account, salt: hash32, amountPerChunk: uint256, depth: byte, immutable: bool, label },
  ],
  TopUp: [11, { batchId: hash32, amountPerChunk: uint256 }],
  Dilute: [12, { batchId: hash32, depth: byte }],
  SetLabel: [13, { batchId: hash32, label }],
  SetPrice: [14, { price: uint256 }],

  Transfer: [20, { token: tokenName, to: account, amount: uint256 }],
  TransferFrom: [21, { token: tokenName, from: account, to: account, amount: uint256 }],
  Approve: [22, { token: tokenName, spender: account, amount: uint256 }],
  IncreaseAllowance: [23, { spender: account, amount: uint256 }],
  DecreaseAllowance: [24, { spender: account, amount: uint256 }],
  TransferAndCall: [25, { to: account, amount: uint256, data: callData }],
  Permit: [
    26,
    { owner: account, spender: account, amount: uint256, deadline: uint256, v: byte, r: hash32, s: hash32 },
  ],
  Mint: [27, { to: account, amount: uint256 }],
  Burn: [28, { amount: uint256 }],
  BurnFrom: [29, { from: account, amount: uint256 }],
  Rename: [30, { name: label, symbol: label }],
  Migrate: [31, { amount: uint256 }],

  GrantRole: [40, roleChange],
  RevokeRole: [41, roleChange],
  RenounceRole: [42, roleChange],
  CreateStream: [50, { name: text(STREAM_NAME_BYTES_MAX), ...streamSettings }],
  /** What is left out stays. */
  UpdateStream: [
    51,
    {
      streamId,
      partitions: optional(byte),
      signatures: optional(scheme),
      quantumResistant: optional(bool),
      description: optional(description),
    },
  ],
  DeleteStream: [52, { streamId }],
  /** `expiresAt` is in seconds since 1970. */
  GrantPermissions: [53, { ...permissionChange, expiresAt: optional(uintUpTo(2 ** 32 - 2)) }],
  RevokePermissions: [54, permissionChange],
  CreateProtectedStream: [
    55,
    { name: text(STREAM_NAME_BYTES_MAX), ...streamSettings, ...streamProtection },
    { since: 2 },
  ],
  SetStreamRetention: [56, { streamId, retainMs }, { since: 2 }],

  CreateVault: [60, { vault: vaultName, tenant: tenantName, ...vaultSettings }, { since: 2 }],
  UpdateVault: [61, { vaultId: uint, ...vaultSettings }, { since: 2 }],
  /** The vault must be closed in its own log first. */
  DeleteVault: [62, { vaultId: uint }, { since: 2 }],
  CreateTenant: [63, { tenant: tenantName, account, ...tenantSettings }, { since: 2 }],
  UpdateTenant: [64, { tenant: tenantName, ...tenantSettings }, { since: 2 }],
  CreateAccessKey: [65, accessKeyTerms, { since: 2 }],
  RevokeAccessKey: [66, { accessKeyId }, { since: 2 }],

  OpenChequebook: [80, { issuer: account, deposit: uint256 }, { since: 2 }],
  CashCheque: [81, { issuer: account, cheque }, { since: 2 }],
  WithdrawFromChequebook: [82, { issuer: account, to: account, amount: uint256 }, { since: 2 }],

  DepositStake: [83, { overlay: hash32, amount: uint256 }, { since: 2 }],
  /** Without an amount, all of it. */
  WithdrawStake: [84, { overlay: hash32, amount: optional(uint256) }, { since: 2 }],
  EnterRound: [85, { round: uint, commitment: hash32 }, { since: 2 }],
  RevealDraw: [86, { round: uint, nonce: hash32 }, { since: 2 }],
  ListChunks: [87, { round: uint, chunks: listedChunks }, { since: 2 }],
  /** `sealedSample` is the player's note to itself, which the rules only keep. */
  CommitSample: [88, { round: uint, commitment: hash32, sealedSample: hash32 }, { since: 2 }],
  RevealSample: [89, { round: uint, sample: hash32, nonce: hash32 }, { since: 2 }],
  ClaimRound: [90, { round: uint, witnesses }, { since: 2 }],
  EndPhase: [91, { round: uint, phase }, { since: 2 }],
});

/** A command as its sender signed it: in Skep's own form, or as an Ethereum transaction. */
export const signedCommand = union({
  Skep: [1, { nonce: uint, command, signature }],
  Ethereum: [2, { raw: blob(TRANSACTION_BYTES_MAX) }],
});

export type Command = Value<typeof command>;
export type CommandOf<Type extends Command['type']> = Extract<Command, { type: Type }>;
export type SignedCommand = Value<typeof signedCommand>;
export type TokenName = Value<typeof tokenName>;
export type GuardedName = Value<typeof guardedName>;

const COMMAND_DOMAIN = Buffer.from('skep command 1\n');
const signedPart = struct({ genesis: hash32, nonce: uint, command });

/** The genesis hash binds it to one cluster. */
export function commandDigest(genesis: Buffer, nonce: number, command: Command): Buffer {
  return ethereumMessageDigest(keccak256(COMMAND_DOMAIN, encode(signedPart, { genesis, nonce, command })));
}

export function signCommand(
  genesis: Buffer,
  nonce: number,
  command: Command,
  key: SigningKey,
): SignedCommand {
  return { type: 'Skep', nonce, command, signature: key.sign(commandDigest(genesis, nonce, command)) };
}

export function transactionHash(signed: SignedCommand): Buffer {
  return keccak256(signed.type === 'Ethereum' ? signed.raw : encode(signedCommand, signed));
}
