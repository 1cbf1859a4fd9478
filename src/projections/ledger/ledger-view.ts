import type { LedgerHead } from '../../log/projection.ts';
import type { StateSlots } from '../../rules/ledger/history.ts';
import type { Batch, Cluster } from '../../rules/ledger/state.ts';
import type { Roster } from './membership.ts';

/** What the projections of the other logs may read of the ledger. */
export interface LedgerView extends LedgerHead, StateSlots {
  readonly cluster: Cluster;
  readonly rulesVersion: number;
  readonly roster: Roster;
  rosterAt(ledgerIndex: number): Roster;
  /** The batch as it stood at that ledger index, by default the latest. */
  batch(id: Buffer, ledgerIndex?: number): Promise<Batch | null>;
  /** As `batch`, but it also knows the batches of pins and vaults, which no ledger entry creates. */
  payingBatch(id: Buffer, ledgerIndex?: number): Promise<Batch | null>;
}
