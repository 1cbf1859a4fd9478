import type { Part } from '../../events/vaults.ts';
import type { EntryContext } from '../../log/projection.ts';
import type { Tenant, Vault } from '../../rules/ledger/vaults/directory.ts';
import type { ContentRows } from './content-rows.ts';
import type { MultipartRows } from './multipart-rows.ts';
import type { VersionRows } from './version-rows.ts';

/** A vault that this entry may change. `tenant` is its owner, unless that is the operator. */
export type OpenVault = {
  vault: Vault;
  tenant: Tenant | null;
  versions: VersionRows;
  multiparts: MultipartRows;
};

/** What the events of one vault need of the entry that is being applied. */
export interface VaultEntry {
  readonly entry: EntryContext;
  readonly contents: ContentRows;
  /** Throws unless the vault may name this file, and has room for it once `freed` bytes have gone. */
  keepFile(open: OpenVault, file: Part, terms: { freed: number }): Promise<void>;
}
