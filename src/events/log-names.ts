import { hex } from '../formats/bytes.ts';
import { ledgerEvent, nodeEvent, type SkepEvent, stampEvent } from './catalogue.ts';
import type { Codec } from './codec.ts';

export const LEDGER = 'ledger';

export const stampLogName = (shard: number): string => `stamps-${shard}`;
export const nodeLogName = (overlay: Buffer): string => `node-${hex(overlay)}`;

export function shardOf(batchId: Buffer, shards: number): number {
  return batchId.readUInt32BE(0) % shards;
}

export function stampLogNames(shards: number): string[] {
  return Array.from({ length: shards }, (_, shard) => stampLogName(shard));
}

/** Null for a name that no log can have. */
export function eventCodecOf(log: string): Codec<SkepEvent> | null {
  if (log === LEDGER) return ledgerEvent;
  if (/^stamps-(0|[1-9]\d{0,2})$/.test(log)) return stampEvent;
  return /^node-[0-9a-f]{64}$/.test(log) ? nodeEvent : null;
}
