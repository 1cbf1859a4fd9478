import { at } from '../../base/collections.ts';
import { VAULT_UPLOADS, VAULTS } from '../../cluster/protocol/vaults.ts';
import { distinctUploads, ERASED_VERSIONS_MAX, shownVersionId, vaultLogName } from '../../events/vaults.ts';
import type { ErasureReport } from '../../formats/vaults/reports.ts';
import type { Vault } from '../../rules/ledger/vaults/directory.ts';
import type { Version } from '../../rules/vaults/versions.ts';
import type { Services } from '../services.ts';
import { countKept, spreadErasures } from './spread.ts';

export type ObjectErasure = {
  key: string;
  versionId: string | null;
  reason: string;
  bypassGovernance: boolean;
};

/** Erases one version, or without an id all that the key has had. It can be repeated. */
export async function eraseVersions(
  services: Services,
  vault: Vault,
  erasure: ObjectErasure,
): Promise<ErasureReport> {
  const { issuers } = services;
  const { key, versionId } = erasure;
  const { isNew } = await issuers.askVault(vault, VAULTS.erase, erasure);
  const spread = await spreadErasures(services, [vaultLogName(vault.shard)]);

  const erased: Version[] = [];
  for (let before: number | null = null; ; ) {
    const { versions }: { versions: Version[] } = await issuers.askVault(vault, VAULTS.erased, {
      key,
      versionId,
      before,
    });
    erased.push(...versions);
    if (versions.length < ERASED_VERSIONS_MAX) break;
    before = at(versions, versions.length - 1).sequence;
  }
  async function* pages(): AsyncGenerator<Buffer[]> {
    for (const { uploadId } of distinctUploads(erased)) {
      for (let page = 0; ; page++) {
        const { addresses } = await issuers.askVaults(VAULT_UPLOADS.chunks, {
          shard: vault.shard,
          uploadId,
          page,
        });
        if (!addresses) break;
        yield addresses;
      }
    }
  }
  return {
    vault: vault.name,
    key,
    versionIds: erased.map(shownVersionId),
    erasedAt: new Date(
      erased.reduce((latest, version) => Math.max(latest, version.erasure?.time ?? 0), 0),
    ).toISOString(),
    alreadyErased: !isNew,
    ...(await countKept(services, pages())),
    branchesMissing: 0,
    ...spread,
  };
}
