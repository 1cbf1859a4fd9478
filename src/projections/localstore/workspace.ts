import { mapKey } from '../../base/bytes.ts';
import type { Postage } from '../../formats/swarm/stamp.ts';
import type { Batch } from '../../rules/ledger/state.ts';
import type { StatusOf, StoredChunk, UploadStatus } from '../../rules/localstore/chunks.ts';
import type { SyncContext } from '../../rules/localstore/sync.ts';
import type { RowSource } from '../../storage/key-value.ts';
import { readRow } from '../../storage/keys.ts';
import type { Roster } from '../ledger/membership.ts';
import type { ChunkIndexes } from './chunk-indexes.ts';
import type { DigestedRows } from './digested-rows.ts';
import { localKeys, type Totals, uploadStatusRecord } from './rows.ts';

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

export function readUploadStatus(
  source: RowSource,
  batchId: Buffer,
  uploadId: Buffer,
): Promise<UploadStatus | null> {
  return readRow(source, localKeys.uploadStatus(batchId, uploadId), uploadStatusRecord);
}

/** The statuses of all uploads through which this batch holds these chunks. */
export async function readUploadStatuses(
  source: RowSource,
  batchId: Buffer,
  chunks: readonly (StoredChunk | null)[],
): Promise<StatusOf> {
  const statuses = new Map<string, UploadStatus | null>();
  for (const { batchId: held, uploadId } of chunks
    .filter((chunk) => chunk !== null)
    .flatMap(({ stampRefs }) => stampRefs)) {
    if (!held.equals(batchId) || statuses.has(mapKey(uploadId))) continue;
    statuses.set(mapKey(uploadId), await readUploadStatus(source, batchId, uploadId));
  }
  return (uploadId) => statuses.get(mapKey(uploadId)) ?? null;
}
