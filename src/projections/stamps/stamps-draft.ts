import { type EventOf, type StampEvent, stampEvent } from '../../events/catalogue.ts';
import { encode } from '../../events/codec.ts';
import { shardOf } from '../../events/log-names.ts';
import { mapKey } from '../../formats/bytes.ts';
import { distinctByAddress } from '../../formats/chunk.ts';
import { NO_UPLOAD, type Postage } from '../../formats/stamp.ts';
import { orThrow } from '../../refusal.ts';
import { checkUploadEnd } from '../../rules/issuance.ts';
import { checkPostage, issuableBatch, liveBatch } from '../../rules/postage.ts';
import { type Batch, type EntryContext, ruleBroken } from '../../rules/state.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import type { Ledger } from '../ledger/ledger.ts';
import type { Draft } from '../projection.ts';
import { readRow } from '../rows.ts';
import { type Allocation, BatchSlots } from './batch-slots.ts';
import { completionRecord, readIssued, stampKeys, type UploadRecord, uploadRecord } from './rows.ts';

/** One shard's issuer state while an entry is applied. */
export class StampsDraft implements Draft<StampEvent> {
  private readonly batches = new Map<string, BatchSlots>();
  /** The last decision, which `apply` need not make a second time. */
  private decided: StampEvent | null = null;

  constructor(
    private readonly rows: RowDraft,
    private readonly entry: EntryContext,
    private readonly ledger: Ledger,
    private readonly shard: number,
  ) {}

  /** A slot for each of these distinct addresses. One that has a slot in the batch keeps it. */
  async allocate(batchId: Buffer, addresses: readonly Buffer[], uploadId = NO_UPLOAD): Promise<Allocation> {
    const batch = await this.issuable(batchId);
    const allocation = await this.slotsOf(batch).allocate(addresses, uploadId, this.entry.time);
    this.decided = allocation.event;
    return allocation;
  }

  /** Null for a valid stamp that is on record already. */
  async claim(postage: Postage): Promise<EventOf<'StampClaimed'> | null> {
    const batch = orThrow(liveBatch(postage.batchId, await this.batch(postage.batchId)));
    orThrow(
      postage.form === 'bee' ? checkPostage(postage, batch) : ruleBroken('only a Bee stamp is claimed'),
    );
    return this.slotsOf(batch).claim(postage);
  }

  upload(batchId: Buffer, uploadId: Buffer): Promise<UploadRecord | null> {
    return readRow(this.rows, stampKeys.upload(batchId, uploadId), uploadRecord);
  }

  async isCompleted(batchId: Buffer, reference: Buffer): Promise<boolean> {
    return (await this.rows.get(stampKeys.completion(batchId, reference))) !== null;
  }

  async apply(event: StampEvent): Promise<void> {
    const isDecided = event === this.decided;
    this.decided = null;
    switch (event.type) {
      case 'SlotsIssued':
        return this.issue(event, isDecided);
      case 'StampClaimed':
        return this.recordClaim(event);
      case 'UploadOpened':
        return this.openUpload(event);
      case 'UploadCompleted':
        return this.completeUpload(event);
      case 'UploadAbandoned':
        return this.endUpload(event, 'abandoned');
    }
  }

  async finish(): Promise<null> {
    for (const slots of this.batches.values()) slots.save();
    return null;
  }

  committed(): void {}

  private async issue(event: EventOf<'SlotsIssued'>, isDecided: boolean): Promise<void> {
    const { batchId, uploadId, slots, renewed } = event;
    if (!isDecided) {
      const asked = distinctByAddress([...slots, ...renewed.map((address) => ({ address }))]);
      this.requireSame(
        event,
        (
          await this.allocate(
            batchId,
            asked.map(({ address }) => address),
            uploadId,
          )
        ).event,
      );
    }
    await this.slotsOf(await this.issuable(batchId)).issue(event);
  }

  private async recordClaim(event: EventOf<'StampClaimed'>): Promise<void> {
    this.requireSame(event, await this.claim(event.postage));
    await this.slotsOf((await this.batch(event.postage.batchId)) as Batch).recordClaim(event);
  }

  private requireSame(event: StampEvent, decided: StampEvent | null): void {
    if (decided && encode(stampEvent, decided).equals(encode(stampEvent, event))) return;
    throw ruleBroken('a slot is given twice or out of turn, or a chunk gets a second one');
  }

  private async openUpload({ batchId, uploadId, node }: EventOf<'UploadOpened'>): Promise<void> {
    await this.issuable(batchId);
    if (uploadId.equals(NO_UPLOAD) || (await this.upload(batchId, uploadId)))
      throw ruleBroken('the upload id is taken');
    this.rows.set(stampKeys.upload(batchId, uploadId), encode(uploadRecord, { status: 'open', node }));
  }

  private async completeUpload(event: EventOf<'UploadCompleted'>): Promise<void> {
    const { batchId, uploadId, reference, size } = event;
    const { immutable } = await this.issuable(batchId);
    // In a mutable batch another upload may have overwritten it already.
    const [root] = await readIssued(this.rows, batchId, [reference]);
    if (!root && immutable) throw ruleBroken('the file has no stamp from this batch');
    if (!uploadId.equals(NO_UPLOAD)) await this.endUpload(event, 'completed');
    if (await this.isCompleted(batchId, reference)) return;
    this.rows.set(
      stampKeys.completion(batchId, reference),
      encode(completionRecord, { size, index: this.entry.index, time: this.entry.time }),
    );
  }

  private async endUpload(
    { batchId, uploadId }: { batchId: Buffer; uploadId: Buffer },
    status: 'completed' | 'abandoned',
  ): Promise<void> {
    const upload = await this.upload(batchId, uploadId);
    orThrow(checkUploadEnd(upload?.status ?? null));
    this.rows.set(
      stampKeys.upload(batchId, uploadId),
      encode(uploadRecord, { ...(upload as UploadRecord), status }),
    );
  }

  private async issuable(batchId: Buffer): Promise<Batch> {
    return orThrow(issuableBatch(batchId, await this.batch(batchId), this.ledger.cluster.wallet));
  }

  private batch(batchId: Buffer): Promise<Batch | null> {
    if (shardOf(batchId, this.ledger.cluster.stampShards) !== this.shard) {
      throw ruleBroken('the batch belongs to another shard');
    }
    return this.ledger.batch(batchId, this.entry.ledgerIndex);
  }

  private slotsOf(batch: Batch): BatchSlots {
    const slots = this.batches.get(mapKey(batch.id)) ?? new BatchSlots(this.rows, batch);
    this.batches.set(mapKey(batch.id), slots);
    return slots;
  }
}
