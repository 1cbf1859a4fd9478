import { setTimeout as delay } from 'node:timers/promises';
import type RocksDB from 'rocksdb-native';
import { at, collect } from '../base/collections.ts';
import { messageOf, Refusal } from '../base/refusal.ts';
import { FILTER_KEYS_MAX, KeyFilter } from './key-filter.ts';
import type { KeyValueReader, KeyValueStore, Row, RowChange, Scan } from './key-value.ts';
import { loadRocksDB } from './rocks-library.ts';
import { readKeys } from './rocks-reads.ts';

/** Only a trip that comes back short ends a scan, so a page of 1,024 rows needs room for one more. */
const SCAN_ROWS_PER_TRIP = 1025;

/** About 20,000 keys a second, for a twentieth of one core. */
const LEARNING = { keysPerStep: 512, restMs: 25 };

const NO_BOUND: Buffer = Buffer.alloc(0);

export interface Snapshot extends KeyValueReader {
  close(): Promise<void>;
}

export type StoreStatistics = {
  /** Since opening. */
  gets: number;
  puts: number;
  deletes: number;
  batches: number;
  bytesWritten: number;
  /** RocksDB's estimates. */
  keys: number;
  diskBytes: number;
  memoryBytes: number;
};

class RocksReader implements KeyValueReader {
  constructor(protected readonly db: RocksDB) {}

  async get(key: Buffer): Promise<Buffer | null> {
    return at(await this.getMany([key]), 0);
  }

  async has(key: Buffer): Promise<boolean> {
    return (await this.get(key)) !== null;
  }

  async getMany(keys: readonly Buffer[]): Promise<(Buffer | null)[]> {
    return keys.length === 0 ? [] : readKeys(this.db, keys);
  }

  async *scan({
    prefix,
    start,
    limit = Number.POSITIVE_INFINITY,
    reverse = false,
  }: Scan): AsyncIterable<Row> {
    if (limit === 0) return;
    const gte = start ? Buffer.concat([prefix, start]) : prefix;
    const capacity = Math.min(limit + 1, SCAN_ROWS_PER_TRIP);
    yield* this.db.iterator({ gte, lt: keyAfter(prefix), limit, capacity, reverse });
  }

  close(): Promise<void> {
    return this.db.close();
  }
}

/**
 * Nearly all that an upload looks up is absent, and RocksDB's own filters do not cover its memory tables.
 * So the store keeps a filter of its keys, and consults it once it has learnt those that it opened with.
 */
export class RocksStore extends RocksReader implements KeyValueStore {
  /** Whether the filter is complete. Never true of a store that is too large for one. */
  isFiltered = false;
  private readonly filter = new KeyFilter();
  private readonly closing = new AbortController();
  private learning: Promise<void> = Promise.resolve();
  private bytesWritten = 0;
  private flushesOnClose = true;

  static async open(directory: string, { readOnly = false, isScratch = false } = {}): Promise<RocksStore> {
    const Database = loadRocksDB();
    const db = new Database(directory, {
      writeBufferSize: 32 * 1024 * 1024,
      tableBlockSize: 4096,
      maxBackgroundJobs: 2,
      maxOpenFiles: 512,
      readOnly,
    });
    await db.ready().catch(throwFullDisk);
    const store = new RocksStore(db);
    store.flushesOnClose = !isScratch;
    // Without the filter reads are only slower, and they report a damaged store themselves.
    store.learning = store.learnKeys().catch(() => {});
    return store;
  }

  override async getMany(keys: readonly Buffer[]): Promise<(Buffer | null)[]> {
    if (!this.isFiltered) return super.getMany(keys);
    const mayExist = this.filter.mayHave(keys);
    const values = await super.getMany(keys.filter((_, index) => mayExist[index]));
    let next = 0;
    return mayExist.map((isRead) => (isRead ? (values[next++] ?? null) : null));
  }

  async write(changes: readonly RowChange[]): Promise<void> {
    if (changes.length === 0) return;
    this.filter.add(changes.map(({ key }) => key));
    const batch = this.db.write({ capacity: changes.length });
    for (const { key, value } of changes) {
      if (value === null) batch.tryDelete(key);
      else batch.tryPut(key, value);
      this.bytesWritten += key.length + (value?.length ?? 0);
    }
    try {
      await batch.flush();
    } catch (cause) {
      throwFullDisk(cause);
    } finally {
      batch.destroy();
    }
  }

  /** Makes all that was written durable, as table files. */
  sync(): Promise<void> {
    return this.db.flush().catch(throwFullDisk);
  }

  snapshot(): Snapshot {
    return new RocksReader(this.db.snapshot());
  }

  /** Rows that an open snapshot sees keep their space, and `learnKeys` holds one until it ends. */
  async compact(prefix?: Buffer): Promise<void> {
    await this.db.flush();
    await this.db.compactRange(prefix ?? null, prefix ? keyAfter(prefix) : null);
  }

  async statistics(): Promise<StoreStatistics> {
    const property = async (name: string): Promise<number> =>
      Number(await this.db.getProperty(`rocksdb.${name}`));
    const { gets, puts, deletes, writeBatches } = this.db.stats;
    return {
      gets,
      puts,
      deletes,
      batches: writeBatches,
      bytesWritten: this.bytesWritten,
      keys: await property('estimate-num-keys'),
      diskBytes: await property('live-sst-files-size'),
      memoryBytes: await property('size-all-mem-tables'),
    };
  }

  override async close(): Promise<void> {
    this.closing.abort();
    await this.learning;
    // Otherwise the next start has to write this table, and the disk may be full by then. The log has the rows too.
    if (this.flushesOnClose && this.bytesWritten > 0) await this.sync().catch(() => {});
    await super.close();
  }

  /** From a snapshot: what is written meanwhile enters the filter by itself, and would outrun the scan. */
  private async learnKeys(): Promise<void> {
    if ((await this.statistics()).keys > FILTER_KEYS_MAX) return;
    const { keysPerStep: limit, restMs } = LEARNING;
    const opened = this.db.snapshot();
    try {
      for (let gt = NO_BOUND; ; await delay(restMs, null, { signal: this.closing.signal, ref: false })) {
        const keys = await collect(opened.keys({ gt, limit, capacity: limit + 1 }));
        this.filter.add(keys);
        if (keys.length < limit) break;
        gt = at(keys, limit - 1);
      }
    } finally {
      await opened.close();
    }
    this.isFiltered = true;
  }
}

/** Throws the error, as a refusal if the disk is full. RocksDB resumes by itself, but only with ample room. */
function throwFullDisk(cause: unknown): never {
  const said = cause instanceof Error ? `${cause.message} ${messageOf(cause.cause)}` : '';
  if (!/no space|quota exceeded|file too large/i.test(said)) throw cause;
  throw new Refusal(
    'storage_full',
    'The disk that holds the indexes is full. Free some space, at least 256 MiB.',
    { cause },
  );
}

/** The first key past all that begin with the prefix. Empty, which means no bound, if there is none. */
function keyAfter(prefix: Buffer): Buffer {
  const last = prefix.findLastIndex((byte) => byte !== 0xff);
  const bound = Buffer.from(prefix.subarray(0, last + 1));
  if (last >= 0) bound[last] = at(bound, last) + 1;
  return bound;
}
