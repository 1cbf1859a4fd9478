import { EMPTY, randomBytes } from '../../../base/bytes.ts';
import { collect, slices } from '../../../base/collections.ts';
import { asValue, orThrow, quote, Refusal } from '../../../base/refusal.ts';
import type { ServiceEndpoint } from '../../../bus/service.ts';
import { NOTICES, VALIDATOR } from '../../../cluster/protocol/endpoints.ts';
import { VAULTS } from '../../../cluster/protocol/vaults.ts';
import { ERASED_VERSIONS_MAX } from '../../../events/vaults.ts';
import {
  NULL_VERSION,
  parseVersionId,
  quoteObject,
  VERSION_ID_BYTES,
} from '../../../formats/vaults/names.ts';
import { listVault } from '../../../projections/vaults/listing.ts';
import { readTotals, readUsage, readVersion, scanVersions } from '../../../projections/vaults/rows.ts';
import type { VersionRows } from '../../../projections/vaults/version-rows.ts';
import type { Vault } from '../../../rules/ledger/vaults/directory.ts';
import type { Lock } from '../../../rules/vaults/locks.ts';
import { checkUnlocked } from '../../../rules/vaults/locks.ts';
import type { Version } from '../../../rules/vaults/versions.ts';
import {
  describeVersion,
  isDeleteMarker,
  keepsVersions,
  keyNotFound,
} from '../../../rules/vaults/versions.ts';
import type { AddressedVault, VaultAccess } from './vault-access.ts';

// The issuer's answers about the objects of a vault.

/** The rest of a message is for its framing. */
const PAGE_SHARE_OF_PAYLOAD = 0.8;

type Named = { key: string; versionId: string | null };

export function objectEndpoints(access: VaultAccess): ServiceEndpoint[] {
  const { messenger } = access.deps;
  const { bus } = messenger;
  const released = <T>(result: T): T => {
    bus.notify(bus.subject(NOTICES.uploadEnded), EMPTY);
    return result;
  };
  return [
    messenger.answer(VAULTS.version, async (request) => {
      const addressed = await access.forReading(request);
      const version = await findVersion(addressed, request);
      if (version.erasure && !request.erased) throw versionErased(addressed.vault, version);
      return withRank(addressed, version);
    }),
    messenger.answer(VAULTS.list, async (request) => {
      const { state, vault } = await access.forReading(request);
      return listVault(state.store, vault.id, request, bus.payloadBytesMax * PAGE_SHARE_OF_PAYLOAD);
    }),
    messenger.answer(VAULTS.remove, async (request) =>
      released(await removeObject(await access.forReading(request), request)),
    ),
    messenger.answer(VAULTS.retain, async ({ until, mode, ...request }) =>
      changeLock(await access.forReading(request), request, ({ retention, legalHold }) => ({
        legalHold,
        retention: until === null ? null : { until, mode: mode ?? retention?.mode ?? 'governance' },
      })),
    ),
    messenger.answer(VAULTS.hold, async ({ legalHold, ...request }) =>
      changeLock(
        await access.forReading(request),
        { ...request, bypassGovernance: false },
        ({ retention }) => ({ retention, legalHold }),
      ),
    ),
    messenger.answer(VAULTS.erase, async (request) => {
      const addressed = await access.forReading(request);
      const [isNew, { log }] = [await eraseObject(addressed, request), addressed.state];
      // This sets the nodes to work. If it fails, the next round of anchoring does.
      await access.deps.servers.ask(log, VALIDATOR.anchor, { log }).catch(asValue);
      return { isNew };
    }),
    messenger.answer(VAULTS.erased, async (request) => {
      const addressed = await access.forReading(request);
      const versions: Version[] = [];
      for await (const version of versionsNamed(addressed, request)) {
        if (version.erasure && version.sequence < (request.before ?? Number.POSITIVE_INFINITY))
          versions.push(version);
        if (versions.length === ERASED_VERSIONS_MAX) break;
      }
      return { versions };
    }),
    messenger.answer(VAULTS.close, async (address) => {
      const { runner, vault } = await access.forWriting(address);
      await runner.submit(async ({ rows }) =>
        (await readTotals(rows, vault.id)).closed
          ? null
          : { type: 'VaultClosed', vaultId: vault.id, vault: vault.name },
      );
      return {};
    }),
    messenger.answer(VAULTS.totals, async ({ shard, vaultIds, owner }) => {
      const { store } = (await access.latest(shard)).state;
      const { stored, pending } = await readUsage(store, shard, owner);
      return {
        totals: await Promise.all(vaultIds.map((id) => readTotals(store, id))),
        used: stored + pending,
      };
    }),
  ];
}

/** A present version or an erased one. Without an id it is the current one, or else the last that was erased. */
async function findVersion(addressed: AddressedVault, { key, versionId }: Named): Promise<Version> {
  const { state, vault } = addressed;
  if (versionId !== null) {
    const found = await readVersion(state.store, vault.id, key, idOf(versionId));
    return found && (!found.isPast || found.version.erasure)
      ? found.version
      : Promise.reject(versionNotFound(vault, key, versionId));
  }
  const latest = await state.latest(vault.id, key);
  if (latest && !isDeleteMarker(latest)) return latest;
  const [past] = latest
    ? []
    : await collect(scanVersions(state.store, 'pastVersion', { vaultId: vault.id, key, limit: 1 }));
  return past?.erasure
    ? past
    : Promise.reject(latest ? keyDeleted(vault, key) : keyNotFound(vault.name, key));
}

async function withRank(
  { state, vault }: AddressedVault,
  version: Version,
): Promise<{ version: Version; isLatest: boolean }> {
  return { version, isLatest: (await state.latest(vault.id, version.key))?.sequence === version.sequence };
}

export function removeObject(
  { runner, vault: { id: vaultId } }: AddressedVault,
  {
    key,
    versionId,
    markerId,
    bypassGovernance,
  }: Named & { markerId: Buffer | null; bypassGovernance: boolean },
): Promise<{ version: Version; removed: boolean }> {
  const marker = markerId ?? randomBytes(VERSION_ID_BYTES);
  return runner.submitMany({ events: 1, bytes: 0 }, async (draft, record) => {
    const { vault, versions } = await draft.open({ vaultId });
    const object = { vaultId, vault: vault.name, key };
    if (versionId !== null || vault.versioning === 'off') {
      const version = await presentIn(vault, versions, { key, versionId });
      await record({ type: 'VersionRemoved', ...object, versionId: version.versionId, bypassGovernance });
      return { version, removed: true };
    }
    // While versioning is suspended, the marker takes the place of the null version.
    const replaced = keepsVersions(vault) ? null : await versions.present(key, NULL_VERSION);
    if (!(await versions.present(key, marker))) {
      await presentIn(vault, versions, { key, versionId });
      await record({
        type: 'DeleteMarkerAdded',
        ...object,
        versionId: marker,
        isNull: !keepsVersions(vault),
      });
    }
    return {
      version: (await versions.present(key, marker)) as Version,
      removed: replaced !== null && !isDeleteMarker(replaced),
    };
  });
}

export async function changeLock(
  addressed: AddressedVault,
  { bypassGovernance, ...named }: Named & { bypassGovernance: boolean },
  change: (before: Lock) => Pick<Lock, 'retention' | 'legalHold'>,
): Promise<{ version: Version; isLatest: boolean }> {
  const { id: vaultId } = addressed.vault;
  const changed = await addressed.runner.submitMany({ events: 1, bytes: 0 }, async (draft, record) => {
    const { vault, versions } = await draft.open({ vaultId });
    const version = await presentIn(vault, versions, named);
    const { key, versionId } = version;
    await record({
      type: 'LockChanged',
      vaultId,
      vault: vault.name,
      key,
      versionId,
      ...change(version),
      bypassGovernance,
    });
    return (await versions.present(key, versionId)) as Version;
  });
  return withRank(addressed, changed);
}

/** False if there was nothing left to erase. If any of the versions is locked, none is erased. */
export async function eraseObject(
  addressed: AddressedVault,
  { reason, bypassGovernance, ...named }: Named & { reason: string; bypassGovernance: boolean },
): Promise<boolean> {
  const { runner, vault } = addressed;
  const time = await runner.submitMany({ events: 0, bytes: 0 }, (draft) => draft.lockTime());
  const ids: Buffer[] = [];
  let hasContent = false;
  for await (const version of versionsNamed(addressed, named)) {
    hasContent ||= !isDeleteMarker(version);
    if (version.erasure) continue;
    if (!version.isPast)
      orThrow(checkUnlocked(describeVersion(vault, version), version, time, { bypassGovernance }));
    ids.push(Buffer.from(version.versionId));
  }
  if (!hasContent) throw nothingToErase(vault, named);

  // The oldest go first, so that an erasure which is cut off never makes an older version the current one.
  for (const some of slices(ids.reverse(), ERASED_VERSIONS_MAX)) {
    await runner.submit(async (draft) => {
      const { versions: rows } = await draft.open({ vaultId: vault.id });
      const found = await Promise.all(some.map((id) => rows.find(named.key, id)));
      const versions = found.flatMap((each) => (each && !each.version.erasure ? each.version : []));
      const object = { vaultId: vault.id, vault: vault.name, key: named.key };
      return versions.length > 0
        ? { type: 'VersionsErased', ...object, versions, reason, bypassGovernance }
        : null;
    });
  }
  return ids.length > 0;
}

/** The version with that id, or without one all that the key has had. */
async function* versionsNamed(
  { state: { store }, vault }: AddressedVault,
  { key, versionId }: Named,
): AsyncGenerator<Version & { isPast: boolean }> {
  if (versionId !== null) {
    const found = await readVersion(store, vault.id, key, idOf(versionId));
    if (found) yield { ...found.version, isPast: found.isPast };
    return;
  }
  for (const space of ['version', 'pastVersion'] as const)
    for await (const version of scanVersions(store, space, { vaultId: vault.id, key }))
      yield { ...version, isPast: space === 'pastVersion' };
}

async function presentIn(vault: Vault, versions: VersionRows, { key, versionId }: Named): Promise<Version> {
  if (versionId === null) return orThrow((await versions.current(key)) ?? keyNotFound(vault.name, key));
  const found = await versions.find(key, idOf(versionId));
  if (found && !found.isPast) return found.version;
  throw found?.version.erasure ? versionErased(vault, found.version) : versionNotFound(vault, key, versionId);
}

function idOf(versionId: string): Buffer | typeof NULL_VERSION {
  const id = parseVersionId(versionId);
  return id === NULL_VERSION ? id : Buffer.from(id, 'hex');
}

function versionNotFound({ name }: Vault, key: string, versionId: string): Refusal {
  return new Refusal(
    'version_not_found',
    `${quoteObject(name, key)} has no version ${quote(versionId)}. See "skep ls --versions".`,
  );
}

function keyDeleted({ name }: Vault, key: string): Refusal {
  const remedy = 'See "skep ls --versions" for its earlier versions, and name one with --version-id.';
  return new Refusal(
    'key_not_found',
    `${quoteObject(name, key)} was deleted: its latest version is a delete marker. ${remedy}`,
  );
}

function versionErased(vault: Vault, version: Version): Refusal {
  const when = new Date(version.erasure?.time ?? 0).toISOString();
  return new Refusal(
    'erased',
    `${describeVersion(vault, version)} was erased at ${when}. "skep receipt" proves that.`,
  );
}

function nothingToErase(vault: Vault, { key, versionId }: Named): Refusal {
  if (versionId === null) return keyNotFound(vault.name, key);
  const problem = `${quoteObject(vault.name, key)} has no version ${quote(versionId)} with any content.`;
  return new Refusal(
    'version_not_found',
    `${problem} See "skep ls --versions". A delete marker goes with "skep rm".`,
  );
}
