import { ZERO_HASH } from '../../base/bytes.ts';
import { at, memoized } from '../../base/collections.ts';
import { orThrow } from '../../base/refusal.ts';
import { encode, uint, uint64 } from '../../codec/codec.ts';
import type { StampEvent } from '../../events/stamps.ts';
import { bucketOf, NO_UPLOAD, type Postage, type StampSlot } from '../../formats/swarm/stamp.ts';
import type { Batch } from '../../rules/ledger/state.ts';
import {
  type BatchUsage,
  type Buckets,
  checkStampClaim,
  decideSlots,
  isOnRecord,
  nextTimestamp,
  type Occupant,
  UNUSED,
} from '../../rules/stamps/issuance.ts';
import { readRow } from '../../storage/keys.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import {
  BUCKETS_PER_PAGE,
  issuedValue,
  occupantRecord,
  readIssued,
  type SlotIndex,
  stampKeys,
  usageRecord,
} from './rows.ts';

export type Allocation = { slots: StampSlot[]; event: StampEvent<'SlotsIssued'> | null };

/** One batch's slots while an entry is applied: who gets which, and the rows that say so. */
export class BatchSlots implements Buckets {
  private readonly counts: BucketCounts;
  private changedUsage: BatchUsage | null = null;

  constructor(
    private readonly rows: RowDraft,
    private readonly batch: Batch,
  ) {
    this.counts = new BucketCounts(rows, batch.id);
  }

  countOf(bucket: number): number {
    return this.counts.countOf(bucket);
  }

  async nextOverwrite(bucket: number): Promise<number> {
    return (await readRow(this.rows, stampKeys.nextOverwrite(this.batch.id, bucket), uint)) ?? 0;
  }

  occupantOf(bucket: number, position: number): Promise<Occupant | null> {
    return readRow(this.rows, stampKeys.occupant(this.batch.id, { bucket, position }), occupantRecord);
  }

  async allocate(addresses: readonly Buffer[], uploadId: Buffer, time: number): Promise<Allocation> {
    const { id: batchId, immutable } = this.batch;
    const earlier = await readIssued(this.rows, batchId, addresses);
    const unstamped = addresses.filter((_, index) => !earlier[index]);
    const kept = addresses.filter((_, index) => earlier[index]);
    await this.counts.load(unstamped.map(bucketOf));
    const usage = await this.usage();
    const decided = orThrow(await decideSlots(this.batch, usage, { uploadId, unstamped, kept }, this));
    const timestamp = nextTimestamp(usage, time);
    let next = 0;
    const slots = earlier.map((slot) => {
      if (slot) return slot;
      const { address, position } = at(decided.slots, next++);
      return { address, bucket: bucketOf(address), position, timestamp };
    });
    const renewed = immutable ? [] : kept;
    const changesNothing = unstamped.length === 0 && (immutable || uploadId.equals(NO_UPLOAD));
    return {
      slots,
      event: changesNothing
        ? null
        : { type: 'SlotsIssued', batchId, uploadId, timestamp, ...decided, renewed },
    };
  }

  async issue({ batchId, uploadId, timestamp, slots, renewed }: StampEvent<'SlotsIssued'>): Promise<void> {
    const filled: number[] = [];
    // Few positions occur in one run, so their rows share their values.
    const values = new Map<number, Buffer>();
    for (const { address, position } of slots) {
      const bucket = bucketOf(address);
      this.rows.set(
        stampKeys.issued(batchId, address),
        memoized(values, position, () => issuedValue(position, timestamp)),
      );
      const former = this.batch.immutable
        ? null
        : await this.occupy({ bucket, position }, { address, uploadId, timestamp });
      if (former) {
        this.rows.set(stampKeys.issued(batchId, former.address), null);
        this.rows.set(stampKeys.nextOverwrite(batchId, bucket), encode(uint, position + 1));
      } else {
        filled.push(bucket);
      }
    }
    for (const slot of uploadId.equals(NO_UPLOAD) ? [] : await readIssued(this.rows, batchId, renewed)) {
      if (slot)
        this.rows.set(stampKeys.occupant(batchId, slot), encode(occupantRecord, { ...slot, uploadId }));
    }
    await this.use(filled, { selfStamped: false, lastTimestamp: timestamp });
  }

  /** Null for a stamp that is on record already. */
  async claim(postage: Postage): Promise<StampEvent<'StampClaimed'> | null> {
    const slot = at(postage.slots, 0);
    const [issued = null] = await readIssued(this.rows, this.batch.id, [slot.address]);
    const occupant = await this.occupantOf(slot.bucket, slot.position);
    if (isOnRecord(this.batch, slot, issued, occupant)) return null;
    orThrow(checkStampClaim(this.batch, await this.usage(), slot, occupant));
    return { type: 'StampClaimed', postage, overwritten: occupant?.address ?? null };
  }

  async recordStampClaim({ postage }: StampEvent<'StampClaimed'>): Promise<void> {
    const slot = at(postage.slots, 0);
    const former = await this.occupy(slot, { ...slot, uploadId: NO_UPLOAD });
    await this.use(former ? [] : [slot.bucket], { selfStamped: true, lastTimestamp: slot.timestamp });
  }

  /** The slots stay spent. A chunk that comes again gets a new one, with a later timestamp than the result. */
  async erase(addresses: readonly Buffer[], time: number): Promise<bigint> {
    const { id: batchId, immutable } = this.batch;
    const usage = await this.usage();
    const through = nextTimestamp(usage, time);
    for (const slot of immutable ? [] : await readIssued(this.rows, batchId, addresses))
      if (slot)
        await this.occupy(slot, { address: ZERO_HASH, uploadId: NO_UPLOAD, timestamp: slot.timestamp });
    for (const address of addresses) {
      this.rows.set(stampKeys.issued(batchId, address), null);
      this.rows.set(stampKeys.erasedSlot(batchId, address), encode(uint64, through));
    }
    this.changedUsage = { ...usage, lastTimestamp: through };
    return through;
  }

  save(): void {
    this.counts.save();
    if (this.changedUsage)
      this.rows.set(stampKeys.usage(this.batch.id), encode(usageRecord, this.changedUsage));
  }

  /** Returns who had the slot before. */
  private async occupy(index: SlotIndex, occupant: Occupant): Promise<Occupant | null> {
    const former = await this.occupantOf(index.bucket, index.position);

    this.rows.set(stampKeys.occupant(this.batch.id, index), encode(occupantRecord, occupant));
    return former;
  }

  private async use(
    buckets: number[],
    changes: Pick<BatchUsage, 'selfStamped' | 'lastTimestamp'>,
  ): Promise<void> {
    await this.counts.load(buckets);
    let { slots, fullestBucket } = await this.usage();
    for (const bucket of buckets) fullestBucket = Math.max(fullestBucket, this.counts.increment(bucket));
    slots += buckets.length;
    this.changedUsage = { slots, fullestBucket, ...changes };
  }

  private async usage(): Promise<BatchUsage> {
    return (
      this.changedUsage ?? (await readRow(this.rows, stampKeys.usage(this.batch.id), usageRecord)) ?? UNUSED
    );
  }
}

const COUNT_BYTES = 4;
const pageOf = (bucket: number): number => Math.floor(bucket / BUCKETS_PER_PAGE);
const offsetOf = (bucket: number): number => (bucket % BUCKETS_PER_PAGE) * COUNT_BYTES;

/** How many slots of each of a batch's buckets are taken. Only loaded buckets can be asked for. */
export class BucketCounts {
  private readonly pages: Buffer[] = [];
  private readonly changed = new Set<number>();

  constructor(
    private readonly rows: RowDraft,
    private readonly batchId: Buffer,
  ) {}

  async load(buckets: readonly number[]): Promise<void> {
    const missing = [...new Set(buckets.map(pageOf).filter((page) => !this.pages[page]))];
    const stored = await this.rows.getMany(missing.map((page) => stampKeys.bucketPage(this.batchId, page)));
    for (const [index, page] of missing.entries()) {
      this.pages[page] = stored[index] ?? Buffer.alloc(BUCKETS_PER_PAGE * COUNT_BYTES);
    }
  }

  countOf(bucket: number): number {
    return at(this.pages, pageOf(bucket)).readUInt32BE(offsetOf(bucket));
  }

  /** Returns the new count. */
  increment(bucket: number): number {
    const count = this.countOf(bucket) + 1;
    at(this.pages, pageOf(bucket)).writeUInt32BE(count, offsetOf(bucket));
    this.changed.add(pageOf(bucket));
    return count;
  }

  save(): void {
    for (const page of this.changed)
      this.rows.set(stampKeys.bucketPage(this.batchId, page), at(this.pages, page));
  }
}
