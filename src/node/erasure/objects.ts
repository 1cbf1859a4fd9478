import { at, collect } from '../../base/collections.ts';
import { MULTIPARTS, VAULT_UPLOADS, VAULTS } from '../../cluster/protocol/vaults.ts';
import { decodeJson } from '../../codec/codec.ts';
import { struct } from '../../codec/composite.ts';
import type { Part } from '../../events/vaults.ts';
import { distinctFiles, ERASED_VERSIONS_MAX, shownVersionId, vaultLogName } from '../../events/vaults.ts';
import type { ErasureReport } from '../../formats/vaults/reports.ts';
import { listingQuery } from '../../projections/vaults/listing.ts';
import type { Vault } from '../../rules/ledger/vaults/directory.ts';
import { Directory } from '../../rules/ledger/vaults/directory.ts';
import type { Version } from '../../rules/vaults/versions.ts';
import type { Services } from '../services.ts';
import { filesOf } from '../vaults/objects.ts';
import { wherePresent } from '../vaults/vaults.ts';
import { countKept, spreadErasures } from './spread.ts';

export type ObjectErasure = {
  key: string;
  versionId: string | null;
  reason: string;
  bypassGovernance: boolean;
};

/** Erases one version, or without an id all that the key has had, in vaults of one name. It can be repeated. */
export async function eraseVersions(
  services: Services,
  vaults: readonly Vault[],
  erasure: ObjectErasure,
): Promise<ErasureReport> {
  const { issuers } = services;
  const outcomes = await collect(
    wherePresent(vaults, async (vault) => ({
      vault,
      ...(await issuers.askVault(vault, VAULTS.erase, erasure)),
      versions: await erasedVersions(services, vault, erasure),
    })),
  );
  const spread = await spreadErasures(
    services,
    new Set(outcomes.map(({ vault }) => vaultLogName(vault.shard))),
  );
  for (const { vault } of outcomes)
    spread.outOfReach.push(...(await openUploadsOf(services, vault, erasure.key)));
  const erased = outcomes.flatMap(({ versions }) => versions);
  async function* pages(): AsyncGenerator<Buffer[]> {
    for (const { vault, versions } of outcomes) {
      const { shard } = vault;
      for await (const { uploadId } of filesOfAll(services, vault, versions)) {
        for (let page = 0; ; page++) {
          const { addresses } = await issuers.askVaults(VAULT_UPLOADS.chunks, { shard, uploadId, page });
          if (!addresses) break;
          yield addresses;
        }
      }
    }
  }
  return {
    vault: at(vaults, 0).name,
    key: erasure.key,
    versionIds: erased.map(shownVersionId),
    erasedAt: new Date(
      erased.reduce((latest, version) => Math.max(latest, version.erasure?.time ?? 0), 0),
    ).toISOString(),
    alreadyErased: !outcomes.some(({ isNew }) => isNew),
    ...(await countKept(services, pages())),
    branchesMissing: 0,
    ...spread,
  };
}

async function openUploadsOf({ issuers, ledger }: Services, vault: Vault, key: string): Promise<string[]> {
  // A vault that was deleted has none.
  if (!(await new Directory(ledger).vault(vault.id))) return [];
  const query = decodeJson(struct(listingQuery), { prefix: key, limit: 1 }, 'query');
  const { multiparts } = await issuers.askVault(vault, MULTIPARTS.list, query);
  return multiparts[0]?.key === key
    ? ['This key has a multipart upload that is still open. Its parts stay until it is aborted through S3.']
    : [];
}

async function* filesOfAll(
  services: Services,
  vault: Vault,
  versions: readonly Version[],
): AsyncGenerator<Part> {
  yield* distinctFiles(versions);
  for (const version of versions) if (version.partList) yield* await filesOf(services, vault, version);
}

async function erasedVersions(
  { issuers }: Services,
  vault: Vault,
  { key, versionId }: ObjectErasure,
): Promise<Version[]> {
  const erased: Version[] = [];
  for (let before: number | null = null; ; ) {
    const { versions }: { versions: Version[] } = await issuers.askVault(vault, VAULTS.erased, {
      key,
      versionId,
      before,
    });
    erased.push(...versions);
    if (versions.length < ERASED_VERSIONS_MAX) return erased;
    before = at(versions, versions.length - 1).sequence;
  }
}
