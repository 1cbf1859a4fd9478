import { encode } from '../../codec/codec.ts';
import type { NodeEvent } from '../../events/localstore.ts';
import type { Cursor, Draft, EntryContext } from '../../log/projection.ts';
import type { Member } from '../../rules/ledger/state.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import type { LedgerView } from '../ledger/ledger-view.ts';
import { fetchChunks, loseChunks, useCache } from './cache-events.ts';
import { ChunkIndexes } from './chunk-indexes.ts';
import { DigestedRows } from './digested-rows.ts';
import { eraseChunks, recordProgress } from './erasure-events.ts';
import { localKeys, type Totals, totalsRecord } from './rows.ts';
import { recordSettlement } from './settlement-events.ts';
import { clearUpload, releaseStampRefs, settleUpload, storeChunks } from './stamp-reference-events.ts';
import {
  accountPeer,
  changeArea,
  displaceStampRefs,
  finishSweep,
  recordSection,
  syncStampRefs,
} from './sync-events.ts';
import type { Arrival, Workspace } from './workspace.ts';

export type LocalstoreChanges = {
  totals: Totals;
  freedSlots: number[];
  erases: boolean;
  arrivals: Arrival[];
  cursor: Cursor;
};

/** One node's indexes while an entry is applied. */
export class LocalstoreDraft implements Draft<NodeEvent> {
  readonly space: Workspace;
  /** The entry's time. */
  readonly time: number;

  constructor(
    private readonly source: RowDraft,
    { ledgerIndex, time }: EntryContext,
    { ledger, overlay, totals: before }: { ledger: LedgerView; overlay: Buffer; totals: Totals },
    private readonly onCommitted: (changes: LocalstoreChanges) => void,
  ) {
    const rows = new DigestedRows(source, before.rowsDigest);
    const totals = {
      ...before,
      binCursors: [...before.binCursors],
      binSizes: [...before.binSizes],
      rowsDigest: rows.digest,
    };
    const roster = ledger.rosterAt(ledgerIndex);
    this.time = time;
    this.space = {
      source,
      rows,
      totals,
      arrivals: [],
      erases: false,
      rulesVersion: ledger.rulesVersionAt(ledgerIndex),
      roster,
      chunks: new ChunkIndexes(source.base, rows, totals, overlay),
      batch: (id) => ledger.payingBatch(id, ledgerIndex),
      syncContext: () => ({
        genesis: ledger.genesis,
        self: roster.find(overlay) as Member,
        placement: roster.placement,
        area: totals.area,
      }),
    };
  }

  async apply(event: NodeEvent): Promise<void> {
    const { space } = this;
    switch (event.type) {
      case 'NodeStarted':
        return;
      case 'ChunksStored':
        return storeChunks(space, event);
      case 'UploadKept':
      case 'UploadDropped':
        return settleUpload(space, event);
      case 'UploadCleared':
        return clearUpload(space, event);
      case 'HoldsReleased':
        return releaseStampRefs(space, event);
      case 'ChunksFetched':
        return fetchChunks(space, event);
      case 'ChunksAccessed':
      case 'ChunksEvicted':
        return useCache(space, event);
      case 'ChunksLost':
        return loseChunks(space, event);
      case 'ChunksSynced':
        return syncStampRefs(space, event);
      case 'HoldsDisplaced':
        return displaceStampRefs(space, event);
      case 'AreaChanged':
        return changeArea(space, event);
      case 'AreaSwept':
        return finishSweep(space, event);
      case 'SectionSynced':
        return recordSection(space, event);
      case 'PeerAccounted':
        return accountPeer(space, event);
      case 'ChequeIssued':
      case 'ChequeReceived':
      case 'AllowanceGiven':
      case 'AllowanceTaken':
        return recordSettlement(space, this.time, event);
      case 'ChunksErased':
        return eraseChunks(space, event);
      case 'ErasuresFinished':
      case 'ReleasesFinished':
        return recordProgress(space, event);
    }
  }

  async finish(): Promise<null> {
    this.space.chunks.finish();
    this.source.set(localKeys.totals, encode(totalsRecord, this.space.totals));
    return null;
  }

  committed(cursor: Cursor): void {
    const { totals, chunks, arrivals, erases } = this.space;
    this.onCommitted({ totals, freedSlots: chunks.freedSlots, erases, arrivals, cursor });
  }
}
