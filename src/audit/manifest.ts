import { EMPTY, sha256 } from '../base/bytes.ts';
import type { Codec, Json } from '../codec/codec.ts';
import { blob, bool, encode, hash32, prefixedBytes, signature, uint, type Value } from '../codec/codec.ts';
import { list, optional, struct } from '../codec/composite.ts';
import { manifestDigest } from '../events/sync-statements.ts';
import type { Chunk } from '../formats/swarm/chunk.ts';
import type { ChunkAnswer } from '../formats/swarm/chunk-answers.ts';
import { logName } from '../log/names.ts';
import type { LogReader } from '../log/stream-log.ts';
import type { Possession } from '../proofs/member-reports.ts';
import { indexClaim, reachedLogs } from '../proofs/member-reports.ts';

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

/**
 * The auditor's challenge, and the report that each answering member signed for it. Its claim stands with its
 * log.
 */
const challenged = struct({
  challenge: hash32,
  reports: list(struct({ overlay: hash32, reached: reachedLogs, signature }), 100_000),
});

const manifestFields = struct({ ...described, challenged: optional(challenged), signature });
export type Manifest = Value<typeof manifestFields>;

/** Where the logs end and what the nodes claim. Without a challenge its JSON is that of release 1. */
export const manifest: Codec<Manifest> = {
  ...manifestFields,
  toJson(value) {
    const { challenged, ...rest } = manifestFields.toJson(value) as Record<string, Json>;
    return challenged ? { ...rest, challenged } : rest;
  },
};

/** What the node that describes the logs signs, so that nobody else can change the description. */
export function digestOfManifest(fields: Omit<Manifest, 'signature'>): Buffer {
  const later = fields.challenged ? encode(challenged, fields.challenged) : EMPTY;
  return manifestDigest(fields.genesis, Buffer.concat([encode(struct(described), fields), later]));
}

/** An export's challenge says whether it has chunks, so that nobody can take them out unnoticed. */
export function exportChallenge({ hasChunks }: { hasChunks: boolean }): Buffer {
  return sha256(Buffer.from(`skep export ${hasChunks ? 'with' : 'without'} chunks`));
}

/** A page of a log, for readers that ask for bytes. */
export const logPage = list(
  struct({ position: uint, receivedAt: uint, bytes: optional(blob(64 * 1024 * 1024)) }),
  1000,
);

export interface AuditSource {
  /** A cluster under version 1 of the rules ignores the challenge. */
  manifest(challenge?: Buffer): Promise<Manifest>;
  log(name: string): LogReader;
  /** A running cluster: the bytes that one member has. */
  chunksOf?(member: Buffer, addresses: Buffer[]): Promise<ChunkAnswer[]>;
  /** A running cluster: that member's signed word on which of them it has just read. */
  possessionOf?(member: Buffer, challenge: Buffer, addresses: Buffer[]): Promise<Possession>;
  /** A running cluster: has its outside parties attest all that has happened, and if `isFresh` anew. */
  attest?(options: { isFresh: boolean }): Promise<unknown>;
  /**
   * The manifest comes from a node, and perhaps through a proxy, so it counts only with a member's signature.
   */
  isRelayed?: boolean;
  /** An export: what it holds beside the logs. */
  exported?: {
    checkpoints(): AsyncIterable<{ name: string; note: string }>;
    /** Null if it was made without chunks. */
    frames(): AsyncIterable<Chunk[]> | null;
  };
}
