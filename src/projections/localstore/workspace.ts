import type { Postage } from '../../formats/swarm/stamp.ts';
import type { Batch } from '../../rules/ledger/state.ts';
import type { SyncContext } from '../../rules/localstore/sync.ts';
import type { RowSource } from '../../storage/key-value.ts';
import type { Roster } from '../ledger/membership.ts';
import type { ChunkIndexes } from './chunk-indexes.ts';
import type { DigestedRows } from './digested-rows.ts';
import type { Totals } from './rows.ts';

/** The bins' cursors before and after this postage was stored. */
export type Arrival = { postage: Postage; before: number[]; after: number[] };

/** What an event is judged against and applied to. The ledger is as the entry saw it. */
export type Workspace = {
  source: RowSource;
  rows: DigestedRows;
  chunks: ChunkIndexes;
  totals: Totals;
  arrivals: Arrival[];
  /** Whether erased chunks lay in the slots that the entry frees. */
  erases: boolean;
  rulesVersion: number;
  roster: Roster;
  batch(id: Buffer): Promise<Batch | null>;
  syncContext(): SyncContext;
};
