import { collect } from '../../base/collections.ts';
import { decode, type Value } from '../../codec/codec.ts';
import type { StampEvent } from '../../events/stamps.ts';
import { addresses, stampEvent, stampLogName } from '../../events/stamps.ts';
import { BUCKET_DEPTH, NO_UPLOAD, PIN_BATCH } from '../../formats/swarm/stamp.ts';
import { shardOf } from '../../log/names.ts';
import type { EntryContext, Projection } from '../../log/projection.ts';
import { type BatchUsage, UNUSED } from '../../rules/stamps/issuance.ts';
import { mayWriteShard } from '../../rules/writers.ts';
import type { KeyValueStore } from '../../storage/key-value.ts';
import { keyOf, readRow } from '../../storage/keys.ts';
import { RowDraft } from '../../storage/row-draft.ts';
import type { Erasure } from '../erasures.ts';
import type { LedgerView } from '../ledger/ledger-view.ts';
import { BucketCounts } from './batch-slots.ts';
import type { FileRecord } from './rows.ts';
import {
  completionRecord,
  erasedFileRecord,
  STAMP_SPACES,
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
    readonly store: KeyValueStore,
    private readonly ledger: LedgerView,
    private readonly shard: number,
  ) {
    this.log = stampLogName(shard);
  }

  mayWrite(signer: Buffer, ledgerIndex: number): boolean {
    return mayWriteShard(this.ledger.rosterAt(ledgerIndex), signer);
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

  /** One page of the chunks that an erasure covers. Null after the last. */
  async erasedChunks({ uploadId, addresses: listed }: Erasure, page: number): Promise<Buffer[] | null> {
    if (uploadId.equals(NO_UPLOAD)) return page === 0 ? listed : null;
    return readRow(this.store, stampKeys.pinPage(uploadId, page), addresses);
  }

  /** Each batch of this shard under which the file has completed, and the pins' if a pin of it was erased. */
  async recordsOf(reference: Buffer): Promise<FileRecord[]> {
    const rows = await collect(this.store.scan({ prefix: keyOf(STAMP_SPACES.completedUpload, reference) }));
    const records: FileRecord[] = [];
    for (const { batchId, size } of [
      ...rows.map(({ key, value }) => ({
        batchId: key.subarray(-32),
        ...decode(completionRecord, value, 'row'),
      })),
      { batchId: PIN_BATCH, size: 0 },
    ]) {
      if (shardOf(batchId, this.ledger.cluster.stampShards) !== this.shard) continue;
      const erased = await readRow(this.store, stampKeys.erasedFile(batchId, reference), erasedFileRecord);
      if (erased || batchId !== PIN_BATCH) records.push({ batchId, size, erased });
    }
    return records;
  }

  /** Goes through `limit` completions from a key on, and returns those of one batch. `next` is null at the end. */
  async filesOf(
    batchId: Buffer,
    from: Buffer,
    limit: number,
  ): Promise<{ files: { reference: Buffer; size: number; time: number }[]; next: Buffer | null }> {
    const rows = await collect(
      this.store.scan({ prefix: keyOf(STAMP_SPACES.completedUpload), start: from, limit: limit + 1 }),
    );
    const files = rows
      .slice(0, limit)
      .filter(({ key }) => key.subarray(-32).equals(batchId))
      .map(({ key, value }) => ({
        reference: key.subarray(1, -32),
        ...decode(completionRecord, value, 'row'),
      }));
    return { files, next: rows[limit]?.key.subarray(1) ?? null };
  }

  /** The earliest completion of this file, under any batch of the shard. */
  async firstCompletion(reference: Buffer): Promise<Value<typeof completionRecord> | null> {
    let first: Value<typeof completionRecord> | null = null;
    for await (const { key, value } of this.store.scan({
      prefix: keyOf(STAMP_SPACES.completedUpload, reference),
    })) {
      const completion = decode(completionRecord, value, 'completion');
      const isHere = shardOf(key.subarray(-32), this.ledger.cluster.stampShards) === this.shard;
      if (isHere && completion.index < (first?.index ?? Number.POSITIVE_INFINITY)) first = completion;
    }
    return first;
  }
}
