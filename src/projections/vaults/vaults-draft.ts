import { orThrow } from '../../base/refusal.ts';
import type { VaultEvent } from '../../events/vaults.ts';
import { distinctUploads, sizeOfParts, vaultLogName } from '../../events/vaults.ts';
import { vaultBatchOf } from '../../formats/swarm/stamp.ts';
import { NULL_VERSION } from '../../formats/vaults/names.ts';
import type { Draft, EntryContext } from '../../log/projection.ts';
import type { Tenant, Vault } from '../../rules/ledger/vaults/directory.ts';
import { Directory } from '../../rules/ledger/vaults/directory.ts';
import { unconfirmedJumps } from '../../rules/ledger/vaults/jumps.ts';
import type { VaultContent } from '../../rules/vaults/contents.ts';
import { checkContentStart, checkQuota, nameableContent, openContent } from '../../rules/vaults/contents.ts';
import type { LockTime } from '../../rules/vaults/locks.ts';
import { checkUnlocked, decideLock } from '../../rules/vaults/locks.ts';
import type { EventPlace, Version } from '../../rules/vaults/versions.ts';
import {
  changeableVault,
  checkClosing,
  checkErasure,
  checkNewVersionId,
  checkVersionTerms,
  describeVersion,
  erasableVersion,
  isDeleteMarker,
  lockableVersion,
  NO_ATTRIBUTES,
  presentVersion,
} from '../../rules/vaults/versions.ts';
import type { KeyValueReader } from '../../storage/key-value.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import { listErasure } from '../erasures.ts';
import type { LedgerView } from '../ledger/ledger-view.ts';
import { ContentRows } from './content-rows.ts';
import type { FoundVersion } from './rows.ts';
import { readTotals, vaultKeys } from './rows.ts';
import { VersionRows } from './version-rows.ts';

/** A vault that this entry may change. `tenant` is its owner, unless that is the operator. */
export type OpenVault = { vault: Vault; tenant: Tenant | null; versions: VersionRows };

type Base = { store: KeyValueReader; ledger: LedgerView; shard: number };

/** One shard's vaults while an entry is applied. Each event runs all its checks before its first change. */
export class VaultsDraft implements Draft<VaultEvent> {
  readonly contents: ContentRows;
  private readonly directory: Directory;
  private readonly loaded = new Map<number, Omit<OpenVault, 'vault'> & { vault: Vault | null }>();
  private readonly changedVaults = new Set<VersionRows>();
  private time: LockTime | undefined;
  private eventCount = 0;

  constructor(
    readonly rows: RowDraft,
    readonly entry: EntryContext,
    private readonly base: Base,
  ) {
    this.contents = new ContentRows(rows, base.shard);
    this.directory = new Directory(base.ledger, entry.ledgerIndex);
  }

  async prepare(events: readonly VaultEvent[]): Promise<void> {
    await this.prefetch(events.filter((event) => event.type === 'VersionStored'));
  }

  /** Reads in one trip what each of these new versions would otherwise fetch for itself. */
  prefetch(
    versions: readonly Pick<VaultEvent<'VersionStored'>, 'vaultId' | 'key' | 'versionId' | 'parts'>[],
  ): Promise<unknown> {
    return this.rows.getMany(
      versions.flatMap(({ vaultId, key, versionId, parts }) => [
        vaultKeys.object(vaultId, key),
        vaultKeys.versionById(vaultId, versionId),
        ...parts.map(({ uploadId }) => vaultKeys.content(this.base.shard, uploadId)),
      ]),
    );
  }

  /** Throws unless the vault takes changes. One that is closed or deleted takes only erasures. */
  async open(named: { vaultId: number; vault?: string }, { orDeleted = false } = {}): Promise<OpenVault> {
    const { vaultId } = named;
    const { vault: live, tenant, versions } = this.loaded.get(vaultId) ?? (await this.load(vaultId));
    const vault = live ?? (await this.directory.vault(vaultId, { orDeleted }));
    const totals = orDeleted ? { ...versions.totals, closed: false } : versions.totals;
    return {
      vault: orThrow(changeableVault(named, { vault, totals, shard: this.base.shard })),
      tenant,
      versions,
    };
  }

  async lockTime(): Promise<LockTime> {
    const { time: now, ledgerIndex } = this.entry;
    this.time ??= { now, jumps: await unconfirmedJumps(this.base.ledger, ledgerIndex) };
    return this.time;
  }

  async apply(event: VaultEvent): Promise<void> {
    if (event.type === 'ContentExtended' || event.type === 'ContentAbandoned') {
      await this.continueContent(event);
    } else {
      const open = await this.open(event, { orDeleted: event.type === 'VersionsErased' });
      await this.change(open, event);
      if (event.type !== 'ContentOpened') this.changedVaults.add(open.versions);
    }
    this.eventCount++;
  }

  async finish(): Promise<null> {
    for (const versions of this.changedVaults) versions.save();
    return null;
  }

  committed(): void {}

  private get place(): EventPlace {
    return { entry: this.entry.index, event: this.eventCount };
  }

  private async change(
    open: OpenVault,
    event: Exclude<VaultEvent, { type: 'ContentExtended' | 'ContentAbandoned' }>,
  ): Promise<void> {
    const { vault, versions } = open;
    switch (event.type) {
      case 'ContentOpened':
        return this.startContent(open, event);
      case 'VersionStored':
      case 'DeleteMarkerAdded':
        return this.addVersion(open, event);
      case 'VersionRemoved': {
        const version = orThrow(presentVersion(await versions.present(event.key, event.versionId)));
        await this.requireUnlocked(vault, version, event);
        return this.remove(versions, version);
      }
      case 'LockChanged': {
        const version = orThrow(lockableVersion(await versions.present(event.key, event.versionId)));
        const lock = orThrow(
          decideLock(describeVersion(vault, version), vault, version, event, await this.lockTime()),
        );
        return versions.update(version, { ...version, ...lock, lockedIn: this.place });
      }
      case 'VersionsErased':
        return this.erase(open, event);
      case 'VaultClosed':
        orThrow(checkClosing(vault, versions.totals));
        versions.totals = { ...versions.totals, closed: true };
    }
  }

  private async startContent(
    { vault, tenant }: OpenVault,
    event: VaultEvent<'ContentOpened'>,
  ): Promise<void> {
    const { vaultId, uploadId, node, size } = event;
    orThrow(checkContentStart(event, await this.contents.get(uploadId)));
    await this.requireRoom(tenant, size);
    const content: VaultContent = {
      vaultId,
      owner: vault.owner,
      status: 'open',
      node,
      openedAt: this.entry.time,
      size: 0,
      reference: null,
      versions: 0,
      pages: 0,
      chunks: 0,
      wrappedKey: null,
    };
    await this.contents.addPage(uploadId, content, event, this.place);
  }

  /** These need no vault, since an upload must be able to end after its vault was deleted. */
  private async continueContent(event: VaultEvent<'ContentExtended' | 'ContentAbandoned'>): Promise<void> {
    const content = orThrow(openContent(await this.contents.get(event.uploadId)));
    if (event.type === 'ContentAbandoned') return this.contents.abandon(event.uploadId, content);
    await this.requireRoom(await this.directory.tenant(content.owner), event.size - content.size);
    await this.contents.addPage(
      event.uploadId,
      content,
      { ...event, size: Math.max(content.size, event.size) },
      this.place,
    );
  }

  private async addVersion(
    { vault, tenant, versions }: OpenVault,
    event: VaultEvent<'VersionStored' | 'DeleteMarkerAdded'>,
  ): Promise<void> {
    const { key, versionId, isNull } = event;
    const { time } = this.entry;
    orThrow(checkNewVersionId(vault, event, { isTaken: await versions.isIdTaken(versionId) }));
    const replaced = isNull ? await versions.present(key, NULL_VERSION) : null;
    if (replaced) await this.requireUnlocked(vault, replaced, { bypassGovernance: false });
    if (event.type === 'VersionStored') {
      orThrow(checkVersionTerms(vault, event, await versions.current(key), time));
      let added = sizeOfParts(event.parts) - sizeOfParts(replaced?.parts ?? []);
      for (const part of event.parts) {
        const { status, size } = orThrow(
          nameableContent(vault, part, await this.contents.get(part.uploadId)),
        );
        if (status === 'open') added -= size;
      }
      await this.requireRoom(tenant, added);
    }

    const { parts, attributes, retention, legalHold } =
      event.type === 'VersionStored'
        ? event
        : { parts: [], attributes: NO_ATTRIBUTES, retention: null, legalHold: false };
    // The new version comes first, because it may name the same upload as the one that it replaces.
    for (const part of parts) await this.contents.keep(part);
    await versions.add({
      key,
      versionId,
      isNull,
      storedAt: time,
      parts,
      attributes,
      retention,
      retainedSince: time,
      legalHold,
      storedIn: this.place,
      lockedIn: null,
      erasure: null,
    });
    if (replaced) await this.remove(versions, replaced);
  }

  private async erase({ vault, versions }: OpenVault, event: VaultEvent<'VersionsErased'>): Promise<void> {
    orThrow(checkErasure(event));
    const erased: FoundVersion[] = [];
    for (const named of event.versions) {
      const found = await versions.find(event.key, named.versionId);
      const version = orThrow(erasableVersion(named, found?.version ?? null));
      if (!found?.isPast) await this.requireUnlocked(vault, version, event);
      erased.push(found as FoundVersion);
    }

    const { shard } = this.base;
    for (const { version, isPast } of erased) {
      if (!isPast) await this.remove(versions, version);
      if (!isDeleteMarker(version))
        versions.recordAsPast({ ...version, erasure: { time: this.entry.time, place: this.place } });
    }
    for (const { uploadId } of distinctUploads(erased.map(({ version }) => version)))
      await listErasure(this.rows, vaultLogName(shard), {
        batchId: vaultBatchOf(shard),
        uploadId,
        through: 0n,
        addresses: [],
      });
  }

  /** The event that passed `checkUnlocked` is what allows the nodes to free the version's chunks. */
  private async remove(versions: VersionRows, version: Version): Promise<void> {
    await versions.remove(version);
    for (const part of version.parts) await this.contents.release(part);
  }

  private async requireUnlocked(
    vault: Vault,
    version: Version,
    terms: { bypassGovernance: boolean },
  ): Promise<void> {
    orThrow(checkUnlocked(describeVersion(vault, version), version, await this.lockTime(), terms));
  }

  private async requireRoom(tenant: Tenant | null, added: number): Promise<void> {
    if (tenant) orThrow(checkQuota(tenant, await this.contents.usedBy(tenant.number), added));
  }

  private async load(vaultId: number): Promise<Omit<OpenVault, 'vault'> & { vault: Vault | null }> {
    const vault = await this.directory.vault(vaultId);
    const versions = new VersionRows(
      this.rows,
      this.base.store,
      vaultId,
      await readTotals(this.rows, vaultId),
    );
    const loaded = { vault, versions, tenant: vault && (await this.directory.tenant(vault.owner)) };
    this.loaded.set(vaultId, loaded);
    return loaded;
  }
}
