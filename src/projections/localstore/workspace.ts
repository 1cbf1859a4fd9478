import { mapKey } from '../../base/bytes.ts';
import type { Postage } from '../../formats/swarm/stamp.ts';
import type { Batch } from '../../rules/ledger/state.ts';
import type { FateOf, StoredChunk, UploadFate } from '../../rules/localstore/chunks.ts';
import type { SyncContext } from '../../rules/localstore/sync.ts';
import type { RowSource } from '../../storage/key-value.ts';
import { readRow } from '../../storage/keys.ts';
import type { Roster } from '../ledger/membership.ts';
import type { ChunkIndexes } from './chunk-indexes.ts';
import type { DigestedRows } from './digested-rows.ts';
import { fateRecord, localKeys, type Totals } from './rows.ts';

/** The bins' cursors before and after this postage was stored. */
export type Arrival = { postage: Postage; before: number[]; after: number[] };

/** What an event is judged against and applied to. The ledger is as the entry saw it. */
export type Workspace = {
  source: RowSource;
  rows: DigestedRows;
  chunks: ChunkIndexes;
  totals: Totals;
  arrivals: Arrival[];
  roster: Roster;
  batch(id: Buffer): Promise<Batch | null>;
  syncContext(): SyncContext;
};

export function readFate(source: RowSource, batchId: Buffer, uploadId: Buffer): Promise<UploadFate | null> {
  return readRow(source, localKeys.uploadFate(batchId, uploadId), fateRecord);
}

/** The fates of all uploads through which this batch holds these chunks. */
export async function readFates(
  source: RowSource,
  batchId: Buffer,
  chunks: readonly (StoredChunk | null)[],
): Promise<FateOf> {
  const fates = new Map<string, UploadFate | null>();
  for (const { batchId: held, uploadId } of chunks
    .filter((chunk) => chunk !== null)
    .flatMap(({ holds }) => holds)) {
    if (!held.equals(batchId) || fates.has(mapKey(uploadId))) continue;
    fates.set(mapKey(uploadId), await readFate(source, batchId, uploadId));
  }
  return (uploadId) => fates.get(mapKey(uploadId)) ?? null;
}
