import { hex } from '../../base/bytes.ts';
import { quote } from '../../base/refusal.ts';
import { counted } from '../../base/text/quantities.ts';
import type { Part, Retention, VaultEvent } from '../../events/vaults.ts';
import {
  countErasuresIn,
  isDeleteMarker,
  NO_CONTENT,
  shownVersionId,
  sizeOfContent,
} from '../../events/vaults.ts';
import { quoteObject } from '../../formats/vaults/names.ts';
import type { EntryHeader } from '../../log/entry.ts';
import type { SkepEvent } from '../../projections/log-kinds.ts';
import { Multiparts } from './multiparts.ts';
import type { VersionStory } from './story.ts';
import type { Trail } from './trail.ts';

type Lock = { retention: Retention | null; legalHold: boolean };
type NewVersion = VaultEvent<'VersionStored' | 'DeleteMarkerAdded'>;

/** Either a key, and perhaps one of its versions, or whatever has a file with this reference. */
export type Wanted = { vault: string; key: string; versionId?: string | undefined } | { reference: Buffer };

/** `since` is when its state last changed. `parts` are those of its files that are wanted. */
export type FoundVersion = VersionStory & { parts: Part[]; since: number };

/** Finds the versions that are wanted, and tells what became of them. */
export class VaultLogs {
  /** Oldest first within each vault. */
  readonly versions: FoundVersion[] = [];
  private readonly byId = new Map<string, FoundVersion>();
  private readonly nullVersions = new Map<string, FoundVersion>();
  private readonly erasureCounts = new Map<string, number>();

  readonly multiparts: Multiparts;

  constructor(
    private readonly trail: Trail,
    private readonly wanted: Wanted,
  ) {
    this.multiparts = new Multiparts(trail, (object, file) => this.isWanted(object, file));
  }

  async findVersions(): Promise<void> {
    await this.trail.read('vaults-', (header, event) => this.visit(header, event));
    this.multiparts.finish();
  }

  private isWanted({ vault, key }: { vault: string; key: string }, file?: Part | null): boolean {
    const { wanted } = this;
    return 'reference' in wanted
      ? Boolean(file?.reference.equals(wanted.reference))
      : vault === wanted.vault && key === wanted.key;
  }

  /** A second pass, because the log lists an upload's chunks before the version that names the upload. */
  async followChunksOf(parts: readonly Part[]): Promise<void> {
    const { trail } = this;
    const uploads = new Set(parts.map(({ uploadId }) => hex(uploadId)));
    if (uploads.size === 0) return;
    trail.follow(parts.map(({ reference }) => reference));
    await trail.read('vaults-', (_, event) => {
      const hasChunks = event.type === 'ContentOpened' || event.type === 'ContentExtended';
      if (hasChunks && uploads.has(hex(event.uploadId))) trail.follow(event.addresses);
    });
  }

  private visit(header: EntryHeader, event: SkepEvent): void {
    if (event.type === 'VersionStored' || event.type === 'DeleteMarkerAdded') this.add(header, event);
    else if (event.type === 'VersionsErased') this.erase(header, event);
    else if (
      event.type === 'MultipartStarted' ||
      event.type === 'PartStored' ||
      event.type === 'MultipartAborted'
    )
      this.multiparts.visit(header, event);
    if (event.type !== 'VersionRemoved' && event.type !== 'LockChanged' && event.type !== 'TagsChanged')
      return;
    const version = this.byId.get(idOf(event, event.versionId));
    if (!version) return;
    if (event.type === 'TagsChanged') {
      this.trail.say(header, `${nameOf(version)} now has ${counted(event.tags.length, 'tag')}.`);
    } else if (event.type === 'LockChanged') {
      Object.assign(version, lockFields(event));
      this.trail.say(header, `${nameOf(version)} is now ${lockInWords(event)}${bypassIn(event)}.`);
    } else {
      Object.assign(version, { state: 'removed', since: header.time });
      this.trail.say(header, `${nameOf(version)} was removed${ruleIn(event)}${bypassIn(event)}.`);
    }
  }

  private add(header: EntryHeader, event: NewVersion): void {
    const { vaultId, vault, key, isNull } = event;
    const replaced = isNull ? this.nullVersions.get(`${vaultId}/${key}`) : undefined;
    if (replaced?.state === 'stored') {
      Object.assign(replaced, { state: 'removed', since: header.time });
      this.trail.say(header, `${nameOf(replaced)} was replaced, since its vault kept no versions.`);
    }
    const content =
      event.type === 'VersionStored' ? event : { ...NO_CONTENT, retention: null, legalHold: false };
    const { file, partList } = content;
    const parts =
      event.type === 'VersionStored' && partList
        ? this.multiparts.complete(header, event)
        : file
          ? [file]
          : [];
    const { versionId = shownVersionId(event) } = 'reference' in this.wanted ? {} : this.wanted;
    if (!this.isWanted(event, parts[0]) || versionId !== shownVersionId(event)) return;
    const version: FoundVersion = {
      vault,
      key,
      versionId,
      reference: file && hex(file.reference),
      size: sizeOfContent(content),
      deleteMarker: isDeleteMarker(content),
      state: 'stored',
      storedAt: new Date(header.time).toISOString(),
      ...lockFields(content),
      parts,
      since: header.time,
    };
    this.versions.push(version);
    this.byId.set(idOf(event, event.versionId), version);
    if (isNull) this.nullVersions.set(`${vaultId}/${key}`, version);
    const lock = content.retention || content.legalHold ? `, ${lockInWords(content)}` : '';
    const size = `${counted(version.size, 'byte')}${partList ? ` in ${counted(partList.count, 'part')}` : ''}`;
    const what =
      event.type === 'VersionStored' ? `was stored with ${size}${lock}` : `was added${ruleIn(event)}`;
    this.trail.say(header, `${nameOf(version)} ${what}.`);
  }

  private erase(header: EntryHeader, event: VaultEvent<'VersionsErased'>): void {
    const count = (this.erasureCounts.get(header.log) ?? 0) + countErasuresIn(event);
    this.erasureCounts.set(header.log, count);
    const ours = event.versions.flatMap(({ versionId }) => this.byId.get(idOf(event, versionId)) ?? []);
    for (const version of ours) {
      Object.assign(version, { state: version.deleteMarker ? 'removed' : 'erased', since: header.time });
      const what = version.deleteMarker ? 'removed by an erasure' : 'erased';
      const reason = `The reason given: ${quote(event.reason, 1024)}.`;
      this.trail.say(header, `${nameOf(version)} was ${what}${bypassIn(event)}. ${reason}`);
    }
    if (ours.some(({ deleteMarker }) => !deleteMarker)) this.trail.addErasure(header, event.reason, count);
  }
}

function idOf({ vaultId, key }: { vaultId: number; key: string }, versionId: Buffer): string {
  return `${vaultId}/${hex(versionId)}/${key}`;
}

function nameOf({ vault, key, versionId, deleteMarker }: VersionStory): string {
  return `${deleteMarker ? 'The delete marker' : 'Version'} ${versionId} of ${quoteObject(vault, key)}`;
}

function lockFields({
  retention,
  legalHold,
}: Lock): Pick<VersionStory, 'retainUntil' | 'mode' | 'legalHold'> {
  return {
    retainUntil: retention && new Date(retention.until).toISOString(),
    mode: retention?.mode ?? null,
    legalHold,
  };
}

function lockInWords(lock: Lock): string {
  const { retainUntil, mode, legalHold } = lockFields(lock);
  const locks = [
    retainUntil && `until ${retainUntil} in ${mode} mode`,
    legalHold && 'by a legal hold',
  ].filter(Boolean);
  return locks.length > 0 ? `locked ${locks.join(', and ')}` : 'not locked';
}

function bypassIn({ bypassGovernance }: { bypassGovernance: boolean }): string {
  return bypassGovernance ? ', with leave to bypass governance' : '';
}

function ruleIn({ expiredBy }: { expiredBy: string | null }): string {
  return expiredBy === null ? '' : ` by the lifecycle rule ${quote(expiredBy)}`;
}
