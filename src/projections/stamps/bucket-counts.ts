import { at } from '../../base/collections.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import { BUCKETS_PER_PAGE, stampKeys } from './rows.ts';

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
