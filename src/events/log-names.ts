import { hex, sha256 } from '../base/bytes.ts';
import type { Codec } from '../codec/codec.ts';
import { ledgerEvent, messageEvent, nodeEvent, type SkepEvent, stampEvent } from './ledger.ts';

export const LEDGER = 'ledger';

export const stampLogName = (shard: number): string => `stamps-${shard}`;
export const nodeLogName = (overlay: Buffer): string => `node-${hex(overlay)}`;

export function shardOf(batchId: Buffer, shards: number): number {
  return batchId.readUInt32BE(0) % shards;
}

export const messageLogName = (shard: number): string => `messages-${shard}`;

/** A stream's partitions go round the shards. */
export function messageShardOf(
  { streamId, partition }: { streamId: string; partition: number },
  shards: number,
): number {
  return (shardOf(sha256(Buffer.from(streamId)), shards) + partition) % shards;
}

type ShardCounts = { stampShards: number; messageShards: number };

export function shardLogNames({ stampShards, messageShards }: ShardCounts): string[] {
  return [
    ...Array.from({ length: stampShards }, (_, shard) => stampLogName(shard)),
    ...Array.from({ length: messageShards }, (_, shard) => messageLogName(shard)),
  ];
}

/** The ledger, the shards, and the logs of these members, in the order in which they rest on one another. */
export function logNamesOf(cluster: ShardCounts, members: readonly { overlay: Buffer }[]): string[] {
  return [LEDGER, ...shardLogNames(cluster), ...members.map(({ overlay }) => nodeLogName(overlay))];
}

/** Null for a name that no log can have. */
export function eventCodecOf(log: string): Codec<SkepEvent> | null {
  if (log === LEDGER) return ledgerEvent;
  if (/^stamps-(0|[1-9]\d{0,2})$/.test(log)) return stampEvent;
  if (/^messages-(0|[1-9]\d{0,2})$/.test(log)) return messageEvent;
  return /^node-[0-9a-f]{64}$/.test(log) ? nodeEvent : null;
}
