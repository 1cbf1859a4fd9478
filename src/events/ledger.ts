import { account, base64Blob, bytes, hash32, text, uint, uint256, type Value } from '../codec/codec.ts';
import type { TypeOf, VariantOf } from '../codec/composite.ts';
import { list, struct, union } from '../codec/composite.ts';
import { readerKey } from '../formats/streams/encryption/reader-key.ts';
import { streamId } from '../formats/streams/message.ts';
import { WITNESS_NAME_BYTES_MAX } from '../formats/transparency/policy.ts';
import { logName } from '../log/names.ts';
import { signedCommand } from './commands.ts';
import { effect } from './effects.ts';

// The events of the ledger. Each is a fact in the past tense, and its tag is never used again.

export const REPLICAS_MAX = 16;
/** Public authorities' tokens have 2 to 7 KiB, most of it certificates. */
export const TOKEN_BYTES_MAX = 12 * 1024;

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
  /** An outside witness saw the ledger's first `size` entries. `seconds` is its time, since 1970. */
  CheckpointCosigned: [
    30,
    {
      size: uint,
      root: hash32,
      name: text(WITNESS_NAME_BYTES_MAX),
      publicKey: hash32,
      seconds: uint,
      signature: bytes(64),
    },
    { since: 2 },
  ],
  /** A time-stamp authority did. `authority` is the SHA-256 of its URL's origin and path. */
  CheckpointTimestamped: [
    31,
    { size: uint, root: hash32, authority: hash32, timestampToken: base64Blob(TOKEN_BYTES_MAX) },
    { since: 2 },
  ],
  /** That log holds this many erasures. A node that has carried out fewer must catch up. */
  ErasuresAnnounced: [32, { log: logName, count: uint }, { since: 2 }],
  /** The operator accepts that the time leaps from this entry's to `to`. Compliance locks last that much longer. */
  ClockJumped: [33, { to: uint }, { since: 2 }],
  /** A witness has cosigned a later checkpoint at the new time, so this jump lengthens no lock. */
  JumpConfirmed: [34, { jump: uint, witness: hash32 }, { since: 2 }],
  /** A reader of an encrypted stream has published its encryption key. */
  ReaderJoined: [35, { streamId, reader: readerKey }, { since: 2 }],
  /** The log's first `messages` include an erasure of events, which archives must blank and NATS must drop. */
  PurgeAnnounced: [36, { log: logName, messages: uint }, { since: 2 }],
  /** Every archivist has done so, and the log's stream was emptied when it had this many. */
  LogPurged: [37, { log: logName, messages: uint }, { since: 2 }],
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

/** An outside party's word on a checkpoint. */
export type Attestation = LedgerEvent<'CheckpointCosigned' | 'CheckpointTimestamped'>;

export function isAttestation(event: LedgerEvent): event is Attestation {
  return event.type === 'CheckpointCosigned' || event.type === 'CheckpointTimestamped';
}

/** The 32 bytes by which the ledger knows a witness or an authority. */
export function partyOf(event: Attestation): Buffer {
  return event.type === 'CheckpointCosigned' ? event.publicKey : event.authority;
}
