import { orThrow } from '../../../base/refusal.ts';
import type { VaultsDraft } from '../../../projections/vaults/vaults-draft.ts';
import { Directory } from '../../../rules/ledger/vaults/directory.ts';
import { checkQuota } from '../../../rules/vaults/contents.ts';
import type { VaultAccess } from './vault-access.ts';

/** The log's own rules count only what is in vaults. This adds `usedElsewhere`, which the asker has counted. */
export async function requireQuota(
  { deps }: VaultAccess,
  { contents }: VaultsDraft,
  { owner, usedElsewhere, added }: { owner: number; usedElsewhere: number; added: number },
): Promise<void> {
  const tenant = await new Directory(deps.ledger).tenant(owner);
  if (tenant) orThrow(checkQuota(tenant, usedElsewhere + (await contents.usedBy(owner)), added));
}
