import { EMPTY } from '../base/bytes.ts';
import { at } from '../base/collections.ts';
import { orThrow, Refusal } from '../base/refusal.ts';
import type { Part } from '../events/vaults.ts';
import type { Vault } from '../rules/ledger/vaults/directory.ts';
import type { Issuers } from './log-servers.ts';
import type { RefusalReport } from './protocol/endpoints.ts';
import type { AnsweredVersion, Storing } from './protocol/vaults.ts';
import { VAULT_UPLOADS } from './protocol/vaults.ts';

// Asking a vault's issuer to make a version.

export function versionOfFile(file: Part): Pick<Storing, 'file' | 'partList' | 'partNumbers'> {
  return { file, partList: null, partNumbers: EMPTY };
}

export function resultOf<T>({
  result,
  refusal,
}: {
  result: T | null;
  refusal: RefusalReport | null;
}): T | Refusal {
  return refusal ? Refusal.revive(refusal.reason, refusal.message) : (result as T);
}

/** `usedElsewhere` is given for a copy. */
export async function storeVersion(
  issuers: Issuers,
  vault: Vault,
  version: Storing,
  usedElsewhere: number | null = null,
): Promise<AnsweredVersion> {
  const { outcomes } = await issuers.askVault(vault, VAULT_UPLOADS.store, {
    versions: [version],
    usedElsewhere,
  });
  return orThrow(resultOf(at(outcomes, 0)));
}
