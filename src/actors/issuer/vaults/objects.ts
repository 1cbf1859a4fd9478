import { EMPTY, hex, randomBytes } from '../../../base/bytes.ts';
import { at, collect, firstWhere, slices } from '../../../base/collections.ts';
import { asValue, orThrow, quote, Refusal } from '../../../base/refusal.ts';
import { counted } from '../../../base/text/quantities.ts';
import type { ServiceEndpoint } from '../../../bus/service.ts';
import type { ReplyOf, RequestOf } from '../../../cluster/protocol/endpoint.ts';
import { NOTICES, VALIDATOR } from '../../../cluster/protocol/endpoints.ts';
import { VAULTS } from '../../../cluster/protocol/vaults.ts';
import { decode } from '../../../codec/codec.ts';
import type { VaultEvent } from '../../../events/vaults.ts';
import { ERASED_VERSIONS_MAX, isDeleteMarker } from '../../../events/vaults.ts';
import { NULL_VERSION, quoteObject, VERSION_ID_BYTES } from '../../../formats/vaults/names.ts';
import { listVault } from '../../../projections/vaults/listing.ts';
import {
  readLifecycle,
  readParts,
  readTotals,
  readUsage,
  readVersion,
  scanVersions,
  storedVersionId,
  vaultKeys,
} from '../../../projections/vaults/rows.ts';
import type { VersionRows } from '../../../projections/vaults/version-rows.ts';
import type { Vault } from '../../../rules/ledger/vaults/directory.ts';
import type { Lock } from '../../../rules/vaults/locks.ts';
import { checkUnlocked } from '../../../rules/vaults/locks.ts';
import type { Version } from '../../../rules/vaults/versions.ts';
import {
  describeVersion,
  keepsVersions,
  keyNotFound,
  versionRecord,
} from '../../../rules/vaults/versions.ts';
import { withExpiry } from './lifecycle.ts';
import { abortMultiparts } from './multiparts.ts';
import type { AddressedVault, VaultAccess } from './vault-access.ts';

// The issuer's answers about the objects of a vault.

/** Half of the smallest `max_payload`. */
const CURRENT_VERSIONS_BYTES_MAX = 128 * 1024;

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
      const addressed = await (request.erased ? access.forErasure(request) : access.forReading(request));
      const version = await findVersion(addressed, request);
      if (version.erasure && !request.erased) throw versionErased(addressed.vault, version);
      const { state, vault } = addressed;
      const isLatest =
        (request.versionId === null && !version.erasure) || (await withRank(addressed, version)).isLatest;
      return {
        version: withExpiry(isLatest ? await readLifecycle(state.store, vault.id) : [], version),
        isLatest,
      };
    }),
    messenger.answer(VAULTS.current, async ({ keys, ...address }) => {
      const {
        state: { store },
        vault,
      } = await access.forReading(address);
      const [rules, rows] = await Promise.all([
        readLifecycle(store, vault.id),
        store.getMany(keys.map((key) => vaultKeys.object(vault.id, key))),
      ]);
      let room = CURRENT_VERSIONS_BYTES_MAX;
      const versions = rows.map((row) => {
        room -= row?.length ?? 0;
        return row && room >= 0 ? withExpiry(rules, decode(versionRecord, row, 'version')) : null;
      });
      return { versions };
    }),
    messenger.answer(VAULTS.parts, async (request) =>
      partsOfVersion(await access.forErasure(request), request),
    ),
    messenger.answer(VAULTS.tag, async ({ tags, ...request }) =>
      changeVersion(await access.forReading(request), request, (object) => ({
        type: 'TagsChanged',
        ...object,
        tags,
      })),
    ),
    messenger.answer(VAULTS.list, async (request) => {
      const { state, vault } = await access.forReading(request);
      return listVault(state.store, vault.id, request, access.pageBytesMax);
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
      const addressed = await access.forErasure(request);
      const [isNew, { log }] = [await eraseObject(addressed, request), addressed.state];
      // This sets the nodes to work. If it fails, the next round of anchoring does.
      await access.deps.servers.ask(log, VALIDATOR.anchor, { log }).catch(asValue);
      return { isNew };
    }),
    messenger.answer(VAULTS.erased, async (request) => {
      const addressed = await access.forErasure(request);
      const versions: Version[] = [];
      for await (const version of versionsNamed(addressed, request)) {
        if (version.erasure && version.sequence < (request.before ?? Number.POSITIVE_INFINITY))
          versions.push(version);
        if (versions.length === ERASED_VERSIONS_MAX) break;
      }
      return { versions };
    }),
    messenger.answer(VAULTS.close, async (address) => {
      const addressed = await access.forReading(address);
      const { runner, vault, state } = addressed;
      // As in S3, open multipart uploads do not keep an empty vault from being deleted.
      if ((await readTotals(state.store, vault.id)).versions === 0)
        await abortMultiparts(addressed, () => true);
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

/** A version's parts never change, and stay on record after it is gone. */
async function partsOfVersion(
  { state: { store }, vault }: AddressedVault,
  { versionId, count, offset, limit, ...request }: RequestOf<typeof VAULTS.parts>,
): Promise<ReplyOf<typeof VAULTS.parts>> {
  const keyAt = (index: number): Buffer => vaultKeys.versionPart(vault.id, versionId, index);
  if (count === 0 || !(await store.has(keyAt(count - 1))))
    throw new Refusal(
      'version_not_found',
      `There is no version ${hex(versionId)} with ${counted(count, 'part')}.`,
    );
  const from =
    offset === null
      ? request.from
      : await firstWhere(count, async (index) => {
          const part = at(await readParts(store, [keyAt(index)]), 0);
          return part.offset + part.file.size > offset;
        });
  const keys = Array.from({ length: Math.min(limit, count - from) }, (_, index) => keyAt(from + index));
  return { from, parts: await readParts(store, keys) };
}

/** A present version or an erased one. Without an id it is the current one, or else the last that was erased. */
async function findVersion(
  addressed: AddressedVault,
  { key, versionId, markers }: Named & { markers: boolean },
): Promise<Version> {
  const { state, vault } = addressed;
  if (versionId !== null) {
    const found = await readVersion(state.store, vault.id, key, storedVersionId(versionId));
    return found && (!found.isPast || found.version.erasure)
      ? found.version
      : Promise.reject(versionNotFound(vault, key, versionId));
  }
  const latest = await state.latest(vault.id, key);
  if (latest && (markers || !isDeleteMarker(latest))) return latest;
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
  { key, versionId, markerId, bypassGovernance, ifMatch, evenIfAbsent }: RequestOf<typeof VAULTS.remove>,
): Promise<{ version: Version; removed: boolean }> {
  const marker = markerId ?? randomBytes(VERSION_ID_BYTES);
  return runner.submitMany({ events: 1, bytes: 0 }, async (draft, record) => {
    const { vault, versions } = await draft.open({ vaultId });
    const object = { vaultId, vault: vault.name, key, ifMatch, expiredBy: null };
    if (versionId !== null || vault.versioning === 'off') {
      const version = await presentIn(vault, versions, { key, versionId });
      await record({ type: 'VersionRemoved', ...object, versionId: version.versionId, bypassGovernance });
      return { version, removed: true };
    }
    // While versioning is suspended, the marker takes the place of the null version.
    const replaced = keepsVersions(vault) ? null : await versions.present(key, NULL_VERSION);
    if (!(await versions.present(key, marker))) {
      if (!evenIfAbsent) await presentIn(vault, versions, { key, versionId });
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

function changeLock(
  addressed: AddressedVault,
  { bypassGovernance, ...named }: Named & { bypassGovernance: boolean },
  change: (before: Lock) => Pick<Lock, 'retention' | 'legalHold'>,
): Promise<{ version: Version; isLatest: boolean }> {
  return changeVersion(addressed, named, (object, before) => ({
    type: 'LockChanged',
    ...object,
    ...change(before),
    bypassGovernance,
  }));
}

async function changeVersion(
  addressed: AddressedVault,
  named: Named,
  eventFor: (
    object: { vaultId: number; vault: string; key: string; versionId: Buffer },
    before: Version,
  ) => VaultEvent<'LockChanged' | 'TagsChanged'>,
): Promise<{ version: Version; isLatest: boolean }> {
  const { id: vaultId } = addressed.vault;
  const changed = await addressed.runner.submitMany({ events: 1, bytes: 0 }, async (draft, record) => {
    const { vault, versions } = await draft.open({ vaultId });
    const latest = named.versionId === null ? await addressed.state.latest(vaultId, named.key) : null;
    if (latest && isDeleteMarker(latest) && !(await versions.current(named.key)))
      throw keyDeleted(vault, named.key);
    const version = await presentIn(vault, versions, named);
    const { key, versionId } = version;
    await record(eventFor({ vaultId, vault: vault.name, key, versionId }, version));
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
      const { versions: rows } = await draft.open({ vaultId: vault.id }, { orDeleted: true });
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
    const found = await readVersion(store, vault.id, key, storedVersionId(versionId));
    if (found) yield { ...found.version, isPast: found.isPast };
    return;
  }
  for (const space of ['version', 'pastVersion'] as const)
    for await (const version of scanVersions(store, space, { vaultId: vault.id, key }))
      yield { ...version, isPast: space === 'pastVersion' };
}

async function presentIn(vault: Vault, versions: VersionRows, { key, versionId }: Named): Promise<Version> {
  if (versionId === null) return orThrow((await versions.current(key)) ?? keyNotFound(vault.name, key));
  const found = await versions.find(key, storedVersionId(versionId));
  if (found && !found.isPast) return found.version;
  throw found?.version.erasure ? versionErased(vault, found.version) : versionNotFound(vault, key, versionId);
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
