import { hash32, prefixedBytes, text, uint, type Value } from '../events/codec.ts';
import { list, optional, struct } from '../events/composite.ts';
import type { LogReader } from '../events/log.ts';

/** What a node says that the first `size` entries of its log come to. */
const nodeClaim = struct({ size: uint, head: hash32, chunks: uint, gcSize: uint, indexDigest: hash32 });

/** Where the logs end and what the nodes claim. An audit trusts none of it. */
export const manifest = struct({
  genesis: hash32,
  ledger: struct({ size: uint, head: hash32, stateRoot: prefixedBytes(32) }),
  /** `messages` is null for a missing stream, and `claim` for all but the logs of nodes that answered. */
  logs: list(struct({ name: text(80), messages: optional(uint), claim: optional(nodeClaim) }), 100_000),
});

export type Manifest = Value<typeof manifest>;
export type NodeClaim = Value<typeof nodeClaim>;

export interface AuditSource {
  manifest(): Promise<Manifest>;
  log(name: string): LogReader;
}
