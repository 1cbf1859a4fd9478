import { at } from '../../collections.ts';
import type { EventOf, StampEvent } from '../../events/catalogue.ts';
import { encode } from '../../events/codec.ts';
import { shardOf } from '../../events/log-names.ts';
import { mapKey } from '../../formats/bytes.ts';
import { distinctByAddress } from '../../formats/chunk.ts';
import { bucketOf, NO_UPLOAD, type Postage, type StampSlot } from '../../formats/stamp.ts';
import { orThrow } from '../../refusal.ts';
import { type BatchUsage, checkClaim, checkUploadEnd, decideSlots, UNUSED } from '../../rules/issuance.ts';
import { checkPostage, issuableBatch, liveBatch } from '../../rules/postage.ts';
import { type Batch, type EntryContext, ruleBroken } from '../../rules/state.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import type { Ledger } from '../ledger/ledger.ts';
import type { Draft } from '../projection.ts';
import { readRow } from '../rows.ts';
import { BucketCounts } from './bucket-counts.ts';
import {
  completionRecord,
  issuedValue,
  readIssued,
  stampKeys,
  type UploadRecord,
  uploadRecord,
  usageRecord,
} from './rows.ts';

export type Allocation = { slots: StampSlot[]; event: EventOf<'SlotsIssued'> | null };

/** One shard's issuer state while an entry is applied. */
export class StampsDraft implements Draft<StampEvent> {
  private readonly counts = new Map<string, BucketCounts>();
  /** The last decision, which `apply` need not make a second time. */
  private decided: StampEvent | null = null;

  constructor(
    private readonly rows: RowDraft,
    private readonly entry: EntryContext,
    private readonly ledger: Ledger,
    private readonly shard: number,
  ) {}

  /** A slot for each of these distinct addresses. One that the batch has stamped before keeps its slot. */
  async allocate(batchId: Buffer, addresses: readonly Buffer[]): Promise<Allocation> {
    const batch = await this.issuable(batchId);
    const earlier = await readIssued(this.rows, batchId, addresses);
    const unstamped = addresses.filter((_, index) => !earlier[index]);
    const counts = await this.countsOf(batchId, unstamped.map(bucketOf));
    const fresh = orThrow(
      decideSlots(batch, await this.usageOf(batchId), unstamped, (bucket) => counts.countOf(bucket)),
    );
    const timestamp = BigInt(this.entry.time) * 1_000_000n;
    let next = 0;
    const slots = earlier.map((slot) => {
      if (slot) return slot;
      const { address, position } = at(fresh, next++);
      return { address, bucket: bucketOf(address), position, timestamp };
    });
    const event =
      fresh.length > 0 ? ({ type: 'SlotsIssued', batchId, timestamp, slots: fresh } as const) : null;
    this.decided = event;
    return { slots, event };
  }

  /** Null for a valid stamp that is on record already. */
  async claim(postage: Postage): Promise<EventOf<'StampClaimed'> | null> {
    const { batchId, slots, form } = postage;
    const batch = orThrow(liveBatch(batchId, await this.batch(batchId)));
    orThrow(form === 'bee' ? checkPostage(postage, batch) : ruleBroken('only a Bee stamp is claimed'));
    const slot = at(slots, 0);
    const [issued] = await readIssued(this.rows, batchId, [slot.address]);
    const claimedBy = await this.rows.get(stampKeys.claimed(batchId, slot));
    if (issued?.position === slot.position || claimedBy?.equals(slot.address)) return null;
    orThrow(checkClaim(batch, await this.usageOf(batchId), claimedBy));
    return { type: 'StampClaimed', postage };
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
        if (!isDecided) await this.checkIssued(event);
        return this.issue(event);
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
    for (const counts of this.counts.values()) counts.save();
    return null;
  }

  committed(): void {}

  private async checkIssued({ batchId, timestamp, slots }: EventOf<'SlotsIssued'>): Promise<void> {
    const { event } = await this.allocate(
      batchId,
      distinctByAddress(slots).map(({ address }) => address),
    );
    const follows =
      event?.timestamp === timestamp &&
      event.slots.length === slots.length &&
      event.slots.every(({ position }, index) => position === at(slots, index).position);
    if (!follows) throw ruleBroken('a slot is issued twice or out of turn, or a chunk gets a second one');
  }

  private async issue({ batchId, timestamp, slots }: EventOf<'SlotsIssued'>): Promise<void> {
    for (const { address, position } of slots) {
      this.rows.set(stampKeys.issued(batchId, address), issuedValue(position, timestamp));
    }
    await this.use(
      batchId,
      slots.map(({ address }) => bucketOf(address)),
      false,
    );
  }

  private async recordClaim({ postage }: EventOf<'StampClaimed'>): Promise<void> {
    if (!(await this.claim(postage))) throw ruleBroken('the stamp is on record already');
    const slot = at(postage.slots, 0);
    this.rows.set(stampKeys.claimed(postage.batchId, slot), slot.address);
    await this.use(postage.batchId, [slot.bucket], true);
  }

  private async use(batchId: Buffer, buckets: number[], selfStamped: boolean): Promise<void> {
    const counts = await this.countsOf(batchId, buckets);
    let { slots, fullestBucket } = await this.usageOf(batchId);
    for (const bucket of buckets) fullestBucket = Math.max(fullestBucket, counts.increment(bucket));
    slots += buckets.length;
    this.rows.set(stampKeys.usage(batchId), encode(usageRecord, { slots, fullestBucket, selfStamped }));
  }

  private async openUpload({ batchId, uploadId, node }: EventOf<'UploadOpened'>): Promise<void> {
    await this.issuable(batchId);
    if (uploadId.equals(NO_UPLOAD) || (await this.upload(batchId, uploadId)))
      throw ruleBroken('the upload id is taken');
    this.rows.set(stampKeys.upload(batchId, uploadId), encode(uploadRecord, { status: 'open', node }));
  }

  private async completeUpload(event: EventOf<'UploadCompleted'>): Promise<void> {
    const { batchId, uploadId, reference, size } = event;
    await this.issuable(batchId);
    const [root] = await readIssued(this.rows, batchId, [reference]);
    if (!root) throw ruleBroken('the file has no stamp from this batch');
    if (!uploadId.equals(NO_UPLOAD)) await this.endUpload(event, 'completed');
    if (await this.isCompleted(batchId, reference)) return;
    this.rows.set(
      stampKeys.completion(batchId, reference),
      encode(completionRecord, { size, index: this.entry.index }),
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

  private async usageOf(batchId: Buffer): Promise<BatchUsage> {
    return (await readRow(this.rows, stampKeys.usage(batchId), usageRecord)) ?? UNUSED;
  }

  private async countsOf(batchId: Buffer, buckets: number[]): Promise<BucketCounts> {
    const counts = this.counts.get(mapKey(batchId)) ?? new BucketCounts(this.rows, batchId);
    this.counts.set(mapKey(batchId), counts);
    await counts.load(buckets);
    return counts;
  }
}
