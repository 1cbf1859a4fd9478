import type { Value } from '../codec/codec.ts';
import { encode, hash32, signature, uint } from '../codec/codec.ts';
import { list, struct } from '../codec/composite.ts';
import { columns, packed } from '../codec/table.ts';
import { reportDigest } from '../events/sync-statements.ts';
import { RUN_SLOTS_MAX } from '../formats/swarm/stamp.ts';
import { logName } from '../log/names.ts';

// What a member signs for an auditor. The auditor's random challenge keeps an old answer from being used again.

/** What a node says that the first `size` entries of its log come to. */
export const indexClaimFields = { size: uint, head: hash32, chunks: uint, gcSize: uint, indexDigest: hash32 };
export const indexClaim = struct(indexClaimFields);
export type IndexClaim = Value<typeof indexClaim>;

/** How many entries of each log the member has applied. No log can be shorter than that. */
export const reachedLogs = list(struct({ log: logName, size: uint }), 10_000);
const report = struct({ claim: indexClaim, reached: reachedLogs });

export function digestOfReport(genesis: Buffer, challenge: Buffer, fields: Value<typeof report>): Buffer {
  return reportDigest(genesis, challenge, encode(report, fields));
}

/**
 * `sound` are the indexes of those chunks, among the ones asked for, that the member has read from its disk.
 */
export const possessionFields = { sound: packed(columns.uint16, RUN_SLOTS_MAX), signature };
export const possession = struct(possessionFields);
export type Possession = Value<typeof possession>;
