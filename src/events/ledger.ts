import { account, hash32, text, uint, uint256, type Value } from '../codec/codec.ts';
import type { TypeOf, VariantOf } from '../codec/composite.ts';
import { list, struct, union } from '../codec/composite.ts';
import { logName } from '../log/names.ts';
import { signedCommand } from './commands.ts';
import { effect } from './effects.ts';

// The events of the ledger. Each is a fact in the past tense, and its tag is never used again.

export const REPLICAS_MAX = 16;

export const clusterParameters = struct({
  name: text(32),
  wallet: account,
  admin: account,
  replicas: uint,
  stampShards: uint,
  messageShards: uint,
  blockTimeMs: uint,
  minimumValidityBlocks: uint,
  price: uint256,
});

export const GENESIS_ACCOUNTS_MAX = 1000;
/** One more, for the wallet. */
const holdings = list(struct({ account, amount: uint256 }), GENESIS_ACCOUNTS_MAX + 1);
const holders = list(account, GENESIS_ACCOUNTS_MAX);
export const allocation = struct({
  balances: holdings,
  legacyBalances: holdings,
  minters: holders,
  oracles: holders,
});

export const ledgerEvent = union({
  ClusterFounded: [1, { parameters: clusterParameters, allocation }],
  /** Replay decides the effects again from the signed command, and so checks authority too. */
  CommandApplied: [2, { cause: signedCommand, sender: account, effects: list(effect, 16) }],
  /** Written by the drained member itself, once it holds no reserve. */
  MemberLeft: [5, { overlay: hash32 }],
  /** Written by a member that has not heard from this one for long. Its chunks are placed elsewhere. */
  MemberAbsent: [6, { overlay: hash32 }],
  MemberReturned: [7, { overlay: hash32 }],
  BatchExpired: [11, { batchId: hash32 }],
  /** The Merkle root of another log's first `size` entries. */
  LogAnchored: [20, { log: logName, size: uint, root: hash32 }],
  /** The entry's signer holds this many of the log's first messages in a verified archive. */
  LogArchived: [21, { log: logName, messages: uint }],
  /** The log's stream may drop this many of its first messages. */
  LogTrimmed: [22, { log: logName, messages: uint }],
});

export type ClusterParameters = Value<typeof clusterParameters>;
export type Allocation = Value<typeof allocation>;
export type LedgerEvent<Type extends TypeOf<typeof ledgerEvent> = TypeOf<typeof ledgerEvent>> = VariantOf<
  typeof ledgerEvent,
  Type
>;

/** For a log's message headers. A command counts as what it did. */
export function typesOf(event: { type: string; effects?: { type: string }[] }): string[] {
  return event.effects?.length ? event.effects.map(({ type }) => type) : [event.type];
}
