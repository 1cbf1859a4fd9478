import { type StampEvent, stampEvent } from '../../events/catalogue.ts';
import { stampLogName } from '../../events/log-names.ts';
import { BUCKET_DEPTH, type Postage, type StampSlot } from '../../formats/stamp.ts';
import { type BatchUsage, UNUSED } from '../../rules/issuance.ts';
import type { EntryContext } from '../../rules/state.ts';
import type { KeyValueStore } from '../../storage/key-value.ts';
import { RowDraft } from '../../storage/row-draft.ts';
import type { Ledger } from '../ledger/ledger.ts';
import type { Projection } from '../projection.ts';
import { readRow } from '../rows.ts';
import { BucketCounts } from './bucket-counts.ts';
import {
  occupantRecord,
  readIssued,
  stampKeys,
  type UploadRecord,
  uploadRecord,
  usageRecord,
} from './rows.ts';
import { StampsDraft } from './stamps-draft.ts';

/** The projection of one stamps log: which slots of its batches are taken, and how uploads ended. */
export class StampShard implements Projection<StampEvent, StampsDraft> {
  readonly log: string;
  readonly codec = stampEvent;

  constructor(
    private readonly store: KeyValueStore,
    private readonly ledger: Ledger,
    private readonly shard: number,
  ) {
    this.log = stampLogName(shard);
  }

  mayWrite(signer: Buffer, ledgerIndex: number): boolean {
    return this.ledger.rosterAt(ledgerIndex).find(signer) !== undefined;
  }

  begin(rows: RowDraft, entry: EntryContext): StampsDraft {
    return new StampsDraft(rows, entry, this.ledger, this.shard);
  }

  async usageOf(batchId: Buffer): Promise<BatchUsage> {
    return (await readRow(this.store, stampKeys.usage(batchId), usageRecord)) ?? UNUSED;
  }

  async bucketCounts(batchId: Buffer): Promise<number[]> {
    const buckets = Array.from({ length: 2 ** BUCKET_DEPTH }, (_, bucket) => bucket);
    const counts = new BucketCounts(new RowDraft(this.store), batchId);
    await counts.load(buckets);
    return buckets.map((bucket) => counts.countOf(bucket));
  }

  upload(batchId: Buffer, uploadId: Buffer): Promise<UploadRecord | null> {
    return readRow(this.store, stampKeys.upload(batchId, uploadId), uploadRecord);
  }

  /** The first of these slots that this log never gave to its chunk. */
  async findUnrecorded({ batchId, slots }: Postage): Promise<StampSlot | undefined> {
    const issued = await readIssued(
      this.store,
      batchId,
      slots.map(({ address }) => address),
    );
    const others = slots.filter(({ position }, index) => issued[index]?.position !== position);
    for (const slot of others) {
      const occupant = await readRow(this.store, stampKeys.occupant(batchId, slot), occupantRecord);
      if (
        !occupant?.address.equals(slot.address) &&
        !(await this.store.has(stampKeys.former(batchId, slot.address, slot.position)))
      )
        return slot;
    }
    return undefined;
  }
}
