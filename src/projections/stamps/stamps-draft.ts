import { mapKey } from '../../base/bytes.ts';
import { orThrow } from '../../base/refusal.ts';
import { encode, uint } from '../../codec/codec.ts';
import type { StampEvent } from '../../events/stamps.ts';
import { addresses, stampLogName } from '../../events/stamps.ts';
import { distinctByAddress } from '../../formats/swarm/chunk.ts';
import { bucketOf, NO_UPLOAD, PIN_BATCH, type Postage } from '../../formats/swarm/stamp.ts';
import type { Draft, EntryContext } from '../../log/projection.ts';
import type { Batch } from '../../rules/ledger/state.ts';
import {
  checkErasureReason,
  checkErasureStart,
  checkFileErasure,
  erasableBatch,
} from '../../rules/stamps/erasure.ts';
import { checkSameSlots, type UploadStatus } from '../../rules/stamps/issuance.ts';
import { claimableBatch, issuableBatch } from '../../rules/stamps/postage.ts';
import {
  checkCompletion,
  checkOwnerChunk,
  checkPinChange,
  checkShard,
  checkUploadEnd,
  checkUploadStart,
} from '../../rules/stamps/uploads.ts';
import { readRow } from '../../storage/keys.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import { listErasure } from '../erasures.ts';
import type { LedgerView } from '../ledger/ledger-view.ts';
import { type Allocation, BatchSlots } from './batch-slots.ts';
import { recordRootCopies } from './root-copies.ts';
import {
  BUCKETS_PER_PAGE,
  completionRecord,
  countUp,
  erasedFileRecord,
  ownerChunkRecord,
  readCount,
  readIssued,
  stampKeys,
  type UploadRecord,
  uploadRecord,
} from './rows.ts';
import { applyTagEvent } from './tag-events.ts';

/** One shard's issuer state while an entry is applied. */
export class StampsDraft implements Draft<StampEvent> {
  private readonly batches = new Map<string, BatchSlots>();
  /** The last decision, which `apply` need not make a second time. */
  private decided: StampEvent | null = null;

  constructor(
    readonly rows: RowDraft,
    readonly entry: EntryContext,
    private readonly ledger: LedgerView,
    private readonly shard: number,
  ) {}

  async prepare(events: readonly StampEvent[]): Promise<void> {
    const keys = events.flatMap((event) => {
      if (event.type === 'UploadCompleted') return completionKeys(event.batchId, event.reference);
      // A large run fetches its rows in one trip by itself.
      return event.type === 'SlotsIssued' && event.slots.length <= BUCKETS_PER_PAGE
        ? event.slots.flatMap(({ address }) => slotKeys(event.batchId, address))
        : [];
    });
    await this.rows.getMany(keys);
  }

  prefetchSlots(batchId: Buffer, addresses: readonly Buffer[]): Promise<unknown> {
    return this.rows.getMany([
      stampKeys.usage(batchId),
      ...addresses.flatMap((address) => slotKeys(batchId, address)),
    ]);
  }

  prefetchCompletions(batchId: Buffer, references: readonly Buffer[]): Promise<unknown> {
    return this.rows.getMany(references.flatMap((reference) => completionKeys(batchId, reference)));
  }

  /** A slot for each of these distinct addresses. One that has a slot in the batch keeps it. */
  async allocate(batchId: Buffer, addresses: readonly Buffer[], uploadId = NO_UPLOAD): Promise<Allocation> {
    const batch = await this.issuable(batchId);
    const allocation = await this.slotsOf(batch).allocate(addresses, uploadId, this.entry.time);
    this.decided = allocation.event;
    return allocation;
  }

  /** Null for a valid stamp that is on record already. */
  async claim(postage: Postage): Promise<StampEvent<'StampClaimed'> | null> {
    const batch = orThrow(claimableBatch(postage, await this.batch(postage.batchId)));
    return this.slotsOf(batch).claim(postage);
  }

  upload(batchId: Buffer, uploadId: Buffer): Promise<UploadRecord | null> {
    return readRow(this.rows, stampKeys.upload(batchId, uploadId), uploadRecord);
  }

  /** Null under version 1 of the rules, whose nodes would not understand a number. */
  async erasuresIn(batchId: Buffer): Promise<number | null> {
    return this.ledger.rulesVersionAt(this.entry.ledgerIndex) < 2 ? null : readCount(this.rows, batchId);
  }

  /** Null if the file has not completed under this batch, or has been erased since. */
  async storedFile(batchId: Buffer, reference: Buffer): Promise<{ size: number } | null> {
    const completion = await readRow(this.rows, stampKeys.completion(batchId, reference), completionRecord);
    return completion && !(await this.rows.get(stampKeys.erasedFile(batchId, reference))) ? completion : null;
  }

  async apply(event: StampEvent): Promise<void> {
    const isDecided = event === this.decided;
    this.decided = null;
    switch (event.type) {
      case 'SlotsIssued':
        return this.issue(event, isDecided);
      case 'StampClaimed':
        return this.recordStampClaim(event);
      case 'UploadOpened':
        return this.openUpload(event);
      case 'UploadCompleted':
        return this.completeUpload(event);
      case 'UploadAbandoned':
        return this.endUpload(event, 'abandoned');
      case 'ChunksPinned':
        return this.pinChunks(event);
      case 'Pinned':
        return this.pin(event);
      case 'Unpinned':
        await this.unpin(event);
        return this.forgetPinPages(event.uploadId);
      case 'SlotsErased':
        return this.eraseSlots(event);
      case 'ErasureBegun':
        return this.beginErasure(event);
      case 'FileErased':
        return this.eraseFile(event);
      case 'PinErased':
        return this.erasePin(event);
      case 'OwnerChunkWritten':
        return this.writeOwnerChunk(event);
      case 'RootsCopied':
        for (const { root } of event.roots) this.requireHere(root);
        return recordRootCopies(this.rows, event);
      default:
        this.requireHere(PIN_BATCH);
        return applyTagEvent(this.rows, this.entry, event);
    }
  }

  async finish(): Promise<null> {
    for (const slots of this.batches.values()) slots.save();
    return null;
  }

  committed(): void {}

  private async issue(event: StampEvent<'SlotsIssued'>, isDecided: boolean): Promise<void> {
    const { batchId, uploadId, slots, renewed } = event;
    if (!isDecided) {
      const asked = distinctByAddress([...slots, ...renewed.map((address) => ({ address }))]);
      const again = await this.allocate(
        batchId,
        asked.map(({ address }) => address),
        uploadId,
      );
      orThrow(checkSameSlots(event, again.event));
    }
    await this.slotsOf(await this.issuable(batchId)).issue(event);
  }

  private async recordStampClaim(event: StampEvent<'StampClaimed'>): Promise<void> {
    orThrow(checkSameSlots(event, await this.claim(event.postage)));
    await this.slotsOf((await this.batch(event.postage.batchId)) as Batch).recordStampClaim(event);
  }

  private async openUpload({ batchId, uploadId, node }: StampEvent<'UploadOpened'>): Promise<void> {
    if (batchId.equals(PIN_BATCH)) this.requireHere(batchId);
    else await this.issuable(batchId);
    orThrow(checkUploadStart(uploadId, await this.statusOf(batchId, uploadId)));
    this.rows.set(stampKeys.upload(batchId, uploadId), encode(uploadRecord, { status: 'open', node }));
  }

  private async completeUpload(event: StampEvent<'UploadCompleted'>): Promise<void> {
    const { batchId, uploadId, reference, size } = event;
    const batch = await this.issuable(batchId);
    const [root] = await readIssued(this.rows, batchId, [reference]);
    orThrow(checkCompletion(batch, { isRootStamped: Boolean(root) }));
    if (!uploadId.equals(NO_UPLOAD)) await this.endUpload(event, 'completed');
    if (this.ledger.rulesVersionAt(this.entry.ledgerIndex) >= 2)
      this.rows.set(stampKeys.lastCompletion(batchId), encode(uint, this.entry.index));
    if (await this.rows.get(stampKeys.completion(batchId, reference)))
      return this.forgetErasure(batchId, reference);
    this.rows.set(
      stampKeys.completion(batchId, reference),
      encode(completionRecord, { size, index: this.entry.index, time: this.entry.time }),
    );
  }

  private async endUpload(
    { batchId, uploadId }: { batchId: Buffer; uploadId: Buffer },
    status: 'completed' | 'abandoned',
  ): Promise<void> {
    orThrow(checkUploadEnd(await this.statusOf(batchId, uploadId)));
    await this.setStatus({ batchId, uploadId }, status);
    if (status === 'abandoned' && batchId.equals(PIN_BATCH)) await this.forgetPinPages(uploadId);
  }

  private async statusOf(batchId: Buffer, uploadId: Buffer): Promise<UploadStatus | null> {
    return (await this.upload(batchId, uploadId))?.status ?? null;
  }

  private async setStatus(
    { batchId, uploadId }: { batchId: Buffer; uploadId: Buffer },
    status: UploadStatus,
  ): Promise<void> {
    const upload = await this.upload(batchId, uploadId);
    this.rows.set(
      stampKeys.upload(batchId, uploadId),
      encode(uploadRecord, { ...(upload as UploadRecord), status }),
    );
  }

  private async pinChunks({ uploadId, addresses: pinned }: StampEvent<'ChunksPinned'>): Promise<void> {
    orThrow(checkUploadEnd(await this.statusOf(PIN_BATCH, uploadId)));
    this.rows.set(stampKeys.pinPage(uploadId, await countUp(this.rows, uploadId)), encode(addresses, pinned));
  }

  private async pin(event: StampEvent<'Pinned'>): Promise<void> {
    const { uploadId, reference } = event;
    orThrow(checkPinChange(event, await this.rows.get(stampKeys.pin(reference))));
    await this.endUpload({ batchId: PIN_BATCH, uploadId }, 'completed');
    this.rows.set(stampKeys.pin(reference), Buffer.from(uploadId));
    await this.forgetErasure(PIN_BATCH, reference);
  }

  /** To the nodes that hold its chunks, it is then an upload that was abandoned. */
  private async unpin(event: StampEvent<'Unpinned' | 'PinErased'>): Promise<void> {
    const { uploadId, reference } = event;
    orThrow(checkPinChange(event, await this.rows.get(stampKeys.pin(reference))));
    await this.setStatus({ batchId: PIN_BATCH, uploadId }, 'abandoned');
    this.rows.set(stampKeys.pin(reference), null);
    this.rows.set(stampKeys.unpin(await countUp(this.rows, 'unpins')), Buffer.from(uploadId));
  }

  private async forgetPinPages(uploadId: Buffer): Promise<void> {
    for (let page = await readCount(this.rows, uploadId); page > 0; page--)
      this.rows.set(stampKeys.pinPage(uploadId, page - 1), null);
    this.rows.set(stampKeys.count(uploadId), null);
  }

  /** Its pages stay, since they tell the nodes which chunks to erase. */
  private async erasePin(event: StampEvent<'PinErased'>): Promise<void> {
    const { uploadId, reference, reason } = event;
    this.requireHere(PIN_BATCH);
    orThrow(checkErasureReason(reason));
    await this.unpin(event);
    this.rows.set(stampKeys.erasedFile(PIN_BATCH, reference), encode(erasedFileRecord, this.entry));
    await listErasure(this.rows, stampLogName(this.shard), {
      batchId: PIN_BATCH,
      uploadId,
      through: 0n,
      addresses: [],
    });
  }

  private async eraseSlots({ batchId, addresses: erased }: StampEvent<'SlotsErased'>): Promise<void> {
    const batch = orThrow(erasableBatch(batchId, await this.batch(batchId)));
    const through = await this.slotsOf(batch).erase(erased, this.entry.time);
    await countUp(this.rows, batchId);
    await listErasure(this.rows, stampLogName(this.shard), {
      batchId,
      uploadId: NO_UPLOAD,
      through,
      addresses: erased,
    });
  }

  private async beginErasure(event: StampEvent<'ErasureBegun'>): Promise<void> {
    const { batchId, reference, branchesMissing } = event;
    this.requireHere(batchId);
    orThrow(checkErasureStart(event, await this.storedFile(batchId, reference)));
    this.rows.set(stampKeys.begunErasure(batchId, reference), encode(uint, branchesMissing));
  }

  private async eraseFile(event: StampEvent<'FileErased'>): Promise<void> {
    const { batchId, reference } = event;
    this.requireHere(batchId);
    const begun = stampKeys.begunErasure(batchId, reference);
    const stored = await this.storedFile(batchId, reference);
    orThrow(checkFileErasure(event, stored, await readRow(this.rows, begun, uint)));
    this.rows.set(begun, null);
    this.rows.set(stampKeys.erasedFile(batchId, reference), encode(erasedFileRecord, this.entry));
  }

  private async forgetErasure(batchId: Buffer, reference: Buffer): Promise<void> {
    const key = stampKeys.erasedFile(batchId, reference);
    if (await this.rows.get(key)) this.rows.set(key, null);
  }

  private async writeOwnerChunk(event: StampEvent<'OwnerChunkWritten'>): Promise<void> {
    this.requireHere(event.reference);
    orThrow(checkOwnerChunk(event));
    this.rows.set(stampKeys.ownerChunk(event.reference), encode(ownerChunkRecord, event));
  }

  private async issuable(batchId: Buffer): Promise<Batch> {
    return orThrow(issuableBatch(batchId, await this.batch(batchId), this.ledger.cluster.wallet));
  }

  private batch(batchId: Buffer): Promise<Batch | null> {
    this.requireHere(batchId);
    return this.ledger.batch(batchId, this.entry.ledgerIndex);
  }

  private requireHere(id: Buffer): void {
    orThrow(checkShard(this.ledger.cluster, this.shard, id));
  }

  private slotsOf(batch: Batch): BatchSlots {
    const slots = this.batches.get(mapKey(batch.id)) ?? new BatchSlots(this.rows, batch);
    this.batches.set(mapKey(batch.id), slots);
    return slots;
  }
}

function slotKeys(batchId: Buffer, address: Buffer): Buffer[] {
  return [
    stampKeys.issued(batchId, address),
    stampKeys.bucketPage(batchId, Math.floor(bucketOf(address) / BUCKETS_PER_PAGE)),
  ];
}

function completionKeys(batchId: Buffer, reference: Buffer): Buffer[] {
  return [stampKeys.issued(batchId, reference), stampKeys.completion(batchId, reference)];
}
