import { hex } from '../base/bytes.ts';
import { quote } from '../base/refusal.ts';
import type { LedgerEvent } from '../events/ledger.ts';
import type { EntryHeader } from '../log/entry.ts';
import { countErasures } from '../projections/erasures.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import type { Localstore } from '../projections/localstore/localstore.ts';
import { shardLogNames } from '../projections/log-kinds.ts';
import { readTotals } from '../projections/vaults/rows.ts';
import { hasErasures } from '../rules/ledger/logs.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import type { AppliedEntry, LogAuditor } from './log-auditor.ts';

/** `pending` are the overlays of the members whose logs have not recorded all the erasures. */
export type VaultFigures = { versions: number; erasures: number; pending: string[] };

type Statement = { header: EntryHeader } & (
  | { vaultId: number; vault: string }
  | { log: string; count: number }
);

/** What the ledger says of the vaults logs and of erasures, which its own rules cannot check. */
export class VaultCheck {
  readonly figures: VaultFigures = { versions: 0, erasures: 0, pending: [] };
  /** Of each log's announcements only the last is kept. */
  private readonly statements = new Map<string | number, Statement>();

  constructor(
    private readonly auditor: LogAuditor,
    private readonly store: KeyValueStore,
    private readonly ledger: Ledger,
  ) {}

  noteLedger({ header, events }: AppliedEntry<LedgerEvent>): void {
    // A later entry may speak of more than the other logs had when their ends were read.
    if (header.index >= this.auditor.manifest.ledgerSizeBefore) return;
    for (const event of events) {
      if (event.type === 'ErasuresAnnounced') this.statements.set(event.log, { header, ...event });
      for (const effect of event.type === 'CommandApplied' ? event.effects : [])
        if (effect.type === 'VaultDeleted') this.statements.set(effect.vaultId, { header, ...effect });
    }
  }

  noteShard({ events }: AppliedEntry<{ type: string }>): void {
    for (const { type } of events) {
      this.figures.versions += Number(type === 'VersionStored');
      this.figures.erasures += Number(
        type === 'VersionsErased' || type === 'FileErased' || type === 'PinErased',
      );
    }
  }

  async noteMember(localstore: Localstore): Promise<void> {
    // A member that has never had a chunk has nothing to erase.
    if (localstore.totals.tick === 0) return;
    for (const log of shardLogNames(this.ledger).filter(hasErasures)) {
      if ((await localstore.progressOf('ErasuresFinished', log)) >= (await countErasures(this.store, log)))
        continue;
      this.figures.pending.push(hex(localstore.overlay));
      return;
    }
  }

  /** Call it only if every stamps log and vaults log has been replayed whole. */
  async conclude(): Promise<void> {
    const { store, auditor } = this;
    for (const statement of this.statements.values()) {
      if ('log' in statement && statement.count > (await countErasures(store, statement.log)))
        auditor.findings.add(statement.header, `It announces more erasures than log ${statement.log} has.`);
      if ('vaultId' in statement && !(await readTotals(store, statement.vaultId)).closed)
        auditor.findings.add(
          statement.header,
          `It deletes the vault ${quote(statement.vault)}, which its own log has not closed as empty.`,
        );
    }
  }
}
