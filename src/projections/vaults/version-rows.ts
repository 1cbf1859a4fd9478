import { EMPTY } from '../../base/bytes.ts';
import { collect, memoized } from '../../base/collections.ts';
import { encode, uint } from '../../codec/codec.ts';
import { isDeleteMarker, NO_CONTENT, sizeOfContent } from '../../events/vaults.ts';
import type { NULL_VERSION } from '../../formats/vaults/names.ts';
import type { VaultTotals, Version } from '../../rules/vaults/versions.ts';
import { vaultTotalsRecord, versionRecord } from '../../rules/vaults/versions.ts';
import type { KeyValueReader } from '../../storage/key-value.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import type { FoundVersion } from './rows.ts';
import { readCurrent, readVersion, scanVersions, vaultKeys } from './rows.ts';

/** One vault's versions while an entry is applied. Every index and total of a version changes here. */
export class VersionRows {
  /** By key and sequence, the versions that this entry has changed, since a scan cannot see those. */
  private readonly changed = new Map<string, Map<number, Version | null>>();

  constructor(
    private readonly rows: RowDraft,
    private readonly store: KeyValueReader,
    private readonly vaultId: number,
    public totals: VaultTotals,
  ) {}

  current(key: string): Promise<Version | null> {
    return readCurrent(this.rows, this.vaultId, key);
  }

  find(key: string, id: Buffer | typeof NULL_VERSION): Promise<FoundVersion | null> {
    return readVersion(this.rows, this.vaultId, key, id);
  }

  async present(key: string, id: Buffer | typeof NULL_VERSION): Promise<Version | null> {
    const found = await this.find(key, id);
    return found && !found.isPast ? found.version : null;
  }

  async isIdTaken(versionId: Buffer): Promise<boolean> {
    return (await this.rows.get(vaultKeys.versionById(this.vaultId, versionId))) !== null;
  }

  async add(unnumbered: Omit<Version, 'sequence'>): Promise<void> {
    const { rows, vaultId } = this;
    const version = { ...unnumbered, sequence: this.totals.sequence + 1 };
    const { key, sequence } = version;
    this.totals = { ...this.totals, sequence };
    rows.set(vaultKeys.versionById(vaultId, version.versionId), encode(uint, sequence));
    if (version.isNull) rows.set(vaultKeys.nullVersion(vaultId, key), encode(uint, sequence));
    this.replace(null, version);
    await this.setLatest(key, version);
  }

  async update(before: Version, after: Version): Promise<void> {
    this.replace(before, after);
    if ((await this.current(after.key))?.sequence === after.sequence) await this.setLatest(after.key, after);
  }

  /** A version stays on record among the past ones, so that it can still be erased. */
  async remove(version: Version): Promise<void> {
    this.replace(version, null);
    if (!isDeleteMarker(version)) this.recordAsPast(version);
    const current = await this.current(version.key);
    if (!current || current.sequence === version.sequence)
      await this.setLatest(version.key, (await this.newest(version.key, 1))[0] ?? null);
  }

  recordAsPast(version: Version): void {
    this.rows.set(
      vaultKeys.pastVersion(this.vaultId, version.key, version.sequence),
      encode(versionRecord, version),
    );
  }

  save(): void {
    this.rows.set(vaultKeys.totals(this.vaultId), encode(vaultTotalsRecord, this.totals));
  }

  private replace(before: Version | null, after: Version | null): void {
    const { rows, vaultId, totals } = this;
    const { key, sequence } = (after ?? before) as Version;
    rows.set(vaultKeys.version(vaultId, key, sequence), after && encode(versionRecord, after));
    memoized(this.changed, key, () => new Map()).set(sequence, after);
    if (before?.retention) rows.set(vaultKeys.retentionEnd(before.retention.until, vaultId, sequence), null);
    if (after?.retention) rows.set(vaultKeys.retentionEnd(after.retention.until, vaultId, sequence), EMPTY);
    this.totals = {
      ...totals,
      versions: totals.versions + Number(after !== null) - Number(before !== null),
      size: totals.size + sizeOfContent(after ?? NO_CONTENT) - sizeOfContent(before ?? NO_CONTENT),
    };
  }

  private async setLatest(key: string, latest: Version | null): Promise<void> {
    const rowKey = vaultKeys.object(this.vaultId, key);
    const [before, after] = [await this.rows.get(rowKey), latest && !isDeleteMarker(latest) ? latest : null];
    this.rows.set(rowKey, after && encode(versionRecord, after));
    this.totals = {
      ...this.totals,
      objects: this.totals.objects + Number(after !== null) - Number(before !== null),
    };
  }

  /** The key's latest versions, delete markers included, the newest first. */
  async newest(key: string, count: number): Promise<Version[]> {
    const changed = this.changed.get(key) ?? new Map<number, Version | null>();
    const stored = await collect(
      scanVersions(this.store, 'version', { vaultId: this.vaultId, key, limit: changed.size + count }),
    );
    const candidates = [...stored.filter(({ sequence }) => !changed.has(sequence)), ...changed.values()];
    return candidates
      .filter((each) => each !== null)
      .sort((one, other) => other.sequence - one.sequence)
      .slice(0, count);
  }
}
