import { text } from '../codec/codec.ts';

/** The log that every other one rests on. Each entry cites the ledger entry that its rules saw. */
export const LEDGER = 'ledger';

export const logName = text(80);

export function shardOf(id: Buffer, shards: number): number {
  return id.readUInt32BE(0) % shards;
}
