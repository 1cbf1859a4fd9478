import type { Value } from '../codec/codec.ts';
import { decode, encode, hash32, uint, uint64 } from '../codec/codec.ts';
import { struct } from '../codec/composite.ts';
import { addresses, uploadId } from '../events/stamps.ts';
import type { RowSource } from '../storage/key-value.ts';
import { keyOf, readRow, registerSpaces } from '../storage/keys.ts';
import type { RowDraft } from '../storage/row-draft.ts';

// Stamps logs and vaults logs both list their erasures, so that every node can go through them in turn.

const SPACES = registerSpaces({ erasure: 0x58, erasureCount: 0x59 });

/** The chunks of a pin's or a vault's upload, or else `addresses`, whose stamps are void up to `through`. */
export const erasureRecord = struct({ batchId: hash32, uploadId, through: uint64, addresses });
export type Erasure = Value<typeof erasureRecord>;

const erasureKey = (log: string, number: number): Buffer =>
  keyOf(SPACES.erasure, Buffer.from(`${log}/`), number);
const countKey = (log: string): Buffer => keyOf(SPACES.erasureCount, Buffer.from(log));

export async function countErasures(rows: RowSource, log: string): Promise<number> {
  return (await readRow(rows, countKey(log), uint)) ?? 0;
}

export function readErasure(rows: RowSource, log: string, number: number): Promise<Erasure | null> {
  return readRow(rows, erasureKey(log, number), erasureRecord);
}

export async function listErasure(rows: RowDraft, log: string, erasure: Erasure): Promise<void> {
  const count = await countErasures(rows, log);
  rows.set(erasureKey(log, count), encode(erasureRecord, erasure));
  rows.set(countKey(log), encode(uint, count + 1));
}

/** `row` holds the timestamp up to which a chunk's stamps are void, if any are. */
export function isVoided(row: Buffer | null | undefined, timestamp: bigint): boolean {
  return Boolean(row) && timestamp <= decode(uint64, row as Buffer, 'timestamp');
}
