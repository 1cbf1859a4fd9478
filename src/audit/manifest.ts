import { blob, bool, encode, hash32, prefixedBytes, signature, uint, type Value } from '../codec/codec.ts';
import { list, optional, struct } from '../codec/composite.ts';
import { manifestDigest } from '../events/sync-statements.ts';
import type { Chunk } from '../formats/swarm/chunk.ts';
import type { ChunkAnswer } from '../formats/swarm/chunk-answers.ts';
import { logName } from '../log/names.ts';
import type { LogReader } from '../log/stream-log.ts';

/** What a node says that the first `size` entries of its log come to. */
const indexClaim = struct({ size: uint, head: hash32, chunks: uint, gcSize: uint, indexDigest: hash32 });

const described = {
  genesis: hash32,
  /** The cluster's time, and the ledger's size, before the end of any log was read. */
  takenAt: uint,
  ledgerSizeBefore: uint,
  /** Whether all members answered, and none had copies to make or fetch. */
  settled: bool,
  ledger: struct({ size: uint, head: hash32, stateRoot: prefixedBytes(32) }),
  /** `messages` is null for a missing stream, and `claim` for all but the logs of nodes that answered. */
  logs: list(struct({ name: logName, messages: optional(uint), claim: optional(indexClaim) }), 100_000),
};

/** Where the logs end and what the nodes claim. An audit trusts none of it. */
export const manifest = struct({ ...described, signature });

export type Manifest = Value<typeof manifest>;
export type IndexClaim = Value<typeof indexClaim>;

/** What the node that describes the logs signs, so that nobody else can cut an export short. */
export function digestOfManifest(fields: Omit<Manifest, 'signature'>): Buffer {
  return manifestDigest(fields.genesis, encode(struct(described), fields));
}

/** A page of a log, for readers that ask for bytes. */
export const logPage = list(
  struct({ position: uint, receivedAt: uint, bytes: optional(blob(64 * 1024 * 1024)) }),
  1000,
);

export interface AuditSource {
  manifest(): Promise<Manifest>;
  log(name: string): LogReader;
  /** A running cluster: the bytes that one member has. */
  chunksOf?(member: Buffer, addresses: Buffer[]): Promise<ChunkAnswer[]>;
  /** An export: what it holds beside the logs. */
  exported?: {
    checkpoints(): AsyncIterable<{ name: string; note: string }>;
    /** Null if it was made without chunks. */
    frames(): AsyncIterable<Chunk[]> | null;
  };
}
