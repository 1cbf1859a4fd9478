import { orThrow } from '../../base/refusal.ts';
import { encode } from '../../codec/codec.ts';
import type { Part, VaultEvent } from '../../events/vaults.ts';
import {
  distinctFiles,
  isDeleteMarker,
  lifecycleRules,
  NO_CONTENT,
  sizeOfContent,
  vaultLogName,
} from '../../events/vaults.ts';
import { vaultBatchOf } from '../../formats/swarm/stamp.ts';
import { NULL_VERSION } from '../../formats/vaults/names.ts';
import type { Draft, EntryContext } from '../../log/projection.ts';
import type { Tenant, Vault } from '../../rules/ledger/vaults/directory.ts';
import { Directory } from '../../rules/ledger/vaults/directory.ts';
import { unconfirmedJumps } from '../../rules/ledger/vaults/jumps.ts';
import type { VaultContent } from '../../rules/vaults/contents.ts';
import { checkContentStart, checkQuota, nameableContent, openContent } from '../../rules/vaults/contents.ts';
import { checkLifecycle } from '../../rules/vaults/lifecycle.ts';
import type { LockTime } from '../../rules/vaults/locks.ts';
import { checkUnlocked, decideLock } from '../../rules/vaults/locks.ts';
import type { EventPlace, Version } from '../../rules/vaults/versions.ts';
import {
  changeableVault,
  changeableVersion,
  checkClosing,
  checkDeletion,
  checkErasure,
  checkNewVersionId,
  checkTags,
  checkVersionTerms,
  describeVersion,
  erasableVersion,
  NO_ATTRIBUTES,
  presentVersion,
} from '../../rules/vaults/versions.ts';
import type { KeyValueReader } from '../../storage/key-value.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import { listErasure } from '../erasures.ts';
import type { LedgerView } from '../ledger/ledger-view.ts';
import { ContentRows } from './content-rows.ts';
import { abortMultipart, completeMultipart, startMultipart, storePart } from './multipart-events.ts';
import { MultipartRows } from './multipart-rows.ts';
import type { OpenVault, VaultEntry } from './open-vault.ts';
import type { FoundVersion } from './rows.ts';
import { readTotals, vaultKeys } from './rows.ts';
import { VersionRows } from './version-rows.ts';

type Base = { store: KeyValueReader; ledger: LedgerView; shard: number };

/** One shard's vaults while an entry is applied. Each event runs all its checks before its first change. */
export class VaultsDraft implements Draft<VaultEvent>, VaultEntry {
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
    versions: readonly Pick<VaultEvent<'VersionStored'>, 'vaultId' | 'key' | 'versionId' | 'file'>[],
  ): Promise<unknown> {
    return this.rows.getMany(
      versions.flatMap(({ vaultId, key, versionId, file }) => [
        vaultKeys.object(vaultId, key),
        vaultKeys.versionById(vaultId, versionId),
        ...(file ? [vaultKeys.content(this.base.shard, file.uploadId)] : []),
      ]),
    );
  }

  /** Throws unless the vault takes changes. One that is closed or deleted takes only erasures. */
  async open(named: { vaultId: number; vault?: string }, { orDeleted = false } = {}): Promise<OpenVault> {
    const { vaultId } = named;
    const { vault: live, ...loaded } = this.loaded.get(vaultId) ?? (await this.load(vaultId));
    const vault = live ?? (await this.directory.vault(vaultId, { orDeleted }));
    const totals = orDeleted ? { ...loaded.versions.totals, closed: false } : loaded.versions.totals;
    return {
      vault: orThrow(changeableVault(named, { vault, totals, shard: this.base.shard })),
      ...loaded,
    };
  }

  async keepFile({ vault, tenant }: OpenVault, file: Part, { freed }: { freed: number }): Promise<void> {
    const { status, size } = orThrow(nameableContent(vault, file, await this.contents.get(file.uploadId)));
    await this.requireRoom(tenant, file.size - freed - (status === 'open' ? size : 0));
    await this.contents.keep(file);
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
        orThrow(checkDeletion(vault, event, version));
        await this.requireUnlocked(vault, version, event);
        return this.remove(open, version);
      }
      case 'LockChanged': {
        const version = orThrow(changeableVersion(await versions.present(event.key, event.versionId)));
        const lock = orThrow(
          decideLock(describeVersion(vault, version), vault, version, event, await this.lockTime()),
        );
        return versions.update(version, { ...version, ...lock, lockedIn: this.place });
      }
      case 'TagsChanged': {
        const version = orThrow(changeableVersion(await versions.present(event.key, event.versionId)));
        orThrow(checkTags(event.tags));
        return versions.update(version, { ...version, tags: event.tags });
      }
      case 'MultipartStarted':
        return startMultipart(this, open, event);
      case 'PartStored':
        return storePart(this, open, event);
      case 'MultipartAborted':
        return abortMultipart(this, open, event);
      case 'LifecycleSet':
        orThrow(checkLifecycle(event.rules));
        return this.rows.set(
          vaultKeys.lifecycle(vault.id),
          event.rules.length > 0 ? encode(lifecycleRules, event.rules) : null,
        );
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
      releasedBy: null,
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
    open: OpenVault,
    event: VaultEvent<'VersionStored' | 'DeleteMarkerAdded'>,
  ): Promise<void> {
    const { vault, versions } = open;
    const { key, versionId, isNull } = event;
    const { time } = this.entry;
    orThrow(checkNewVersionId(vault, event, { isTaken: await versions.isIdTaken(versionId) }));
    const replaced = isNull ? await versions.present(key, NULL_VERSION) : null;
    if (replaced) await this.requireUnlocked(vault, replaced, { bypassGovernance: false });
    if (event.type === 'VersionStored') {
      orThrow(checkVersionTerms(vault, event, await versions.current(key), time));
      // The new content is kept first, because it may be the same upload as that of the version which it replaces.
      if (event.file) await this.keepFile(open, event.file, { freed: sizeOfContent(replaced ?? NO_CONTENT) });
      else await completeMultipart(this, open, event);
    } else {
      const [hidden = null] = event.ifMatch === null ? [] : await versions.newest(key, 1);
      orThrow(checkDeletion(vault, event, hidden));
    }
    const { file, partList, attributes, tags, retention, legalHold } =
      event.type === 'VersionStored'
        ? event
        : { ...NO_CONTENT, attributes: NO_ATTRIBUTES, tags: [], retention: null, legalHold: false };
    await versions.add({
      key,
      versionId,
      isNull,
      storedAt: time,
      file,
      partList,
      attributes,
      tags,
      retention,
      retainedSince: time,
      legalHold,
      storedIn: this.place,
      lockedIn: null,
      erasure: null,
    });
    if (replaced) await this.remove(open, replaced);
  }

  private async erase(open: OpenVault, event: VaultEvent<'VersionsErased'>): Promise<void> {
    const { vault, versions, multiparts } = open;
    orThrow(checkErasure(event));
    const erased: FoundVersion[] = [];
    for (const named of event.versions) {
      const found = await versions.find(event.key, named.versionId);
      const version = orThrow(erasableVersion(named, found?.version ?? null));
      if (!found?.isPast) await this.requireUnlocked(vault, version, event);
      erased.push(found as FoundVersion);
    }

    const { shard } = this.base;
    const files = distinctFiles(event.versions);
    for (const { version, isPast } of erased) {
      if (version.partList) files.push(...(await multiparts.filesOf(version)));
      if (!isPast) await this.remove(open, version);
      if (!isDeleteMarker(version))
        versions.recordAsPast({ ...version, erasure: { time: this.entry.time, place: this.place } });
    }
    for (const file of files) await this.contents.markErased(file);
    for (const { uploadId } of files)
      await listErasure(this.rows, vaultLogName(shard), {
        batchId: vaultBatchOf(shard),
        uploadId,
        through: 0n,
        addresses: [],
      });
  }

  /** The event that passed `checkUnlocked` is what allows the nodes to free the version's chunks. */
  private async remove({ versions, multiparts }: OpenVault, version: Version): Promise<void> {
    await versions.remove(version);
    await this.contents.releaseAll(await multiparts.filesOf(version), version.versionId);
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
    const loaded = {
      vault,
      versions,
      multiparts: new MultipartRows(this.rows, vaultId),
      tenant: vault && (await this.directory.tenant(vault.owner)),
    };
    this.loaded.set(vaultId, loaded);
    return loaded;
  }
}
