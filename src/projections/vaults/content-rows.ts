import { EMPTY } from '../../base/bytes.ts';
import { encode, uint } from '../../codec/codec.ts';
import type { Part } from '../../events/vaults.ts';
import { OPERATOR } from '../../rules/ledger/vaults/directory.ts';
import type { OwnerUsage, VaultContent } from '../../rules/vaults/contents.ts';
import { contentRecord, ownerUsageRecord } from '../../rules/vaults/contents.ts';
import type { EventPlace } from '../../rules/vaults/versions.ts';
import { eventPlace } from '../../rules/vaults/versions.ts';
import { readRow } from '../../storage/keys.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import { readContent, readUsage, vaultKeys } from './rows.ts';

/** One shard's uploads while an entry is applied, with the bytes that they count for their tenants. */
export class ContentRows {
  constructor(
    private readonly rows: RowDraft,
    private readonly shard: number,
  ) {}

  get(uploadId: Buffer): Promise<VaultContent | null> {
    return readContent(this.rows, this.shard, uploadId);
  }

  /** All that the tenant has in vaults, with its open uploads. */
  async usedBy(owner: number): Promise<number> {
    const { stored, pending } = await readUsage(this.rows, this.shard, owner);
    return stored + pending;
  }

  /** Also lists the event at `place` as the upload's next page of chunks. */
  async addPage(
    uploadId: Buffer,
    content: VaultContent,
    { size, addresses }: { size: number; addresses: readonly Buffer[] },
    place: EventPlace,
  ): Promise<void> {
    const { rows, shard } = this;
    if (content.pages === 0) rows.set(vaultKeys.openContent(shard, uploadId), EMPTY);
    rows.set(vaultKeys.contentPage(shard, uploadId, content.pages), encode(eventPlace, place));
    this.put(uploadId, {
      ...content,
      size,
      pages: content.pages + 1,
      chunks: content.chunks + addresses.length,
    });
    await this.count(content.owner, { pending: size - content.size });
  }

  async abandon(uploadId: Buffer, content: VaultContent): Promise<void> {
    await this.close(uploadId, content);
    this.put(uploadId, { ...content, status: 'abandoned' });
  }

  /** One more version or part names this file. */
  async keep({ uploadId, reference, size, wrappedKey }: Part): Promise<void> {
    const content = (await this.get(uploadId)) as VaultContent;
    if (content.status === 'open') {
      await this.close(uploadId, content);
      this.rows.set(vaultKeys.contentByReference(content.vaultId, reference), Buffer.from(uploadId));
    }
    this.put(uploadId, {
      ...content,
      status: 'kept',
      reference,
      wrappedKey,
      size,
      versions: content.versions + 1,
    });
    await this.count(content.owner, { stored: size });
  }

  /** `versionId` is given if they are a version's. The uploads are read in one trip. */
  async releaseAll(files: readonly Part[], versionId: Buffer | null = null): Promise<void> {
    await this.rows.getMany(files.map(({ uploadId }) => vaultKeys.content(this.shard, uploadId)));
    for (const file of files) await this.release(file, versionId);
  }

  /** No download keeps what is erased. */
  async markErased({ uploadId }: Part): Promise<void> {
    this.put(uploadId, { ...((await this.get(uploadId)) as VaultContent), releasedBy: null });
  }

  /** One version or part fewer names it. After the last, the nodes are told to let its chunks go. */
  private async release({ uploadId, reference, size }: Part, versionId: Buffer | null): Promise<void> {
    const { rows, shard } = this;
    const content = (await this.get(uploadId)) as VaultContent;
    const versions = content.versions - 1;
    this.put(
      uploadId,
      versions > 0
        ? { ...content, versions }
        : { ...content, versions, status: 'released', releasedBy: versionId },
    );
    await this.count(content.owner, { stored: -size });
    if (versions > 0) return;
    const byReference = vaultKeys.contentByReference(content.vaultId, reference);
    if ((await rows.get(byReference))?.equals(uploadId)) rows.set(byReference, null);
    const count = (await readRow(rows, vaultKeys.releaseCount(shard), uint)) ?? 0;
    rows.set(vaultKeys.release(shard, count), Buffer.from(uploadId));
    rows.set(vaultKeys.releaseCount(shard), encode(uint, count + 1));
  }

  private async close(uploadId: Buffer, { owner, size }: VaultContent): Promise<void> {
    this.rows.set(vaultKeys.openContent(this.shard, uploadId), null);
    await this.count(owner, { pending: -size });
  }

  private put(uploadId: Buffer, content: VaultContent): void {
    this.rows.set(vaultKeys.content(this.shard, uploadId), encode(contentRecord, content));
  }

  /** The operator has no quota, so its bytes are counted only by vault. */
  private async count(owner: number, { stored = 0, pending = 0 }: Partial<OwnerUsage>): Promise<void> {
    if (owner === OPERATOR) return;
    const before = await readUsage(this.rows, this.shard, owner);
    const after = { stored: before.stored + stored, pending: before.pending + pending };
    this.rows.set(vaultKeys.usage(this.shard, owner), encode(ownerUsageRecord, after));
  }
}
