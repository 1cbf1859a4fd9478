import { hex } from '../../base/bytes.ts';
import { quote } from '../../base/refusal.ts';
import { counted } from '../../base/text/quantities.ts';
import type { Part, Retention, VaultEvent } from '../../events/vaults.ts';
import { shownVersionId, sizeOfParts } from '../../events/vaults.ts';
import { quoteObject } from '../../formats/vaults/names.ts';
import type { EntryHeader } from '../../log/entry.ts';
import type { SkepEvent } from '../../projections/log-kinds.ts';
import type { VersionStory } from './story.ts';
import type { Trail } from './trail.ts';

type Lock = { retention: Retention | null; legalHold: boolean };
type NewVersion = VaultEvent<'VersionStored' | 'DeleteMarkerAdded'>;

/** `since` is when its state last changed. */
export type FoundVersion = VersionStory & { parts: Part[]; since: number };

/** Finds the versions that `isWanted` picks, and tells what became of them. */
export class VaultLogs {
  /** Oldest first within each vault. */
  readonly versions: FoundVersion[] = [];
  private readonly byId = new Map<string, FoundVersion>();
  private readonly nullVersions = new Map<string, FoundVersion>();
  private readonly erasureCounts = new Map<string, number>();

  constructor(
    private readonly trail: Trail,
    private readonly isWanted: (event: NewVersion) => boolean,
  ) {}

  findVersions(): Promise<void> {
    return this.trail.read('vaults-', (header, event) => this.visit(header, event));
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
    if (event.type !== 'VersionRemoved' && event.type !== 'LockChanged') return;
    const version = this.byId.get(idOf(event, event.versionId));
    if (!version) return;
    if (event.type === 'LockChanged') {
      Object.assign(version, lockFields(event));
      this.trail.say(header, `${nameOf(version)} is now ${lockInWords(event)}${bypassIn(event)}.`);
    } else {
      Object.assign(version, { state: 'removed', since: header.time });
      this.trail.say(header, `${nameOf(version)} was removed${bypassIn(event)}.`);
    }
  }

  private add(header: EntryHeader, event: NewVersion): void {
    const { vaultId, vault, key, isNull } = event;
    const replaced = isNull ? this.nullVersions.get(`${vaultId}/${key}`) : undefined;
    if (replaced?.state === 'stored') {
      Object.assign(replaced, { state: 'removed', since: header.time });
      this.trail.say(header, `${nameOf(replaced)} was replaced, since its vault kept no versions.`);
    }
    if (!this.isWanted(event)) return;
    const content = event.type === 'VersionStored' ? event : { parts: [], retention: null, legalHold: false };
    const [first, second] = content.parts;
    const version: FoundVersion = {
      vault,
      key,
      versionId: shownVersionId(event),
      reference: first && !second ? hex(first.reference) : null,
      size: sizeOfParts(content.parts),
      deleteMarker: !first,
      state: 'stored',
      storedAt: new Date(header.time).toISOString(),
      ...lockFields(content),
      parts: content.parts,
      since: header.time,
    };
    this.versions.push(version);
    this.byId.set(idOf(event, event.versionId), version);
    if (isNull) this.nullVersions.set(`${vaultId}/${key}`, version);
    const lock = content.retention || content.legalHold ? `, ${lockInWords(content)}` : '';
    const what = first ? `was stored with ${counted(version.size, 'byte')}${lock}` : 'was added';
    this.trail.say(header, `${nameOf(version)} ${what}.`);
  }

  private erase(header: EntryHeader, event: VaultEvent<'VersionsErased'>): void {
    // The nodes count one erasure for each upload that the event names.
    const uploads = new Set(
      event.versions.flatMap(({ parts }) => parts.map(({ uploadId }) => hex(uploadId))),
    );
    const count = (this.erasureCounts.get(header.log) ?? 0) + uploads.size;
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
