export type Row = { key: Buffer; value: Buffer };

/** A null value deletes the row. */
export type RowChange = { key: Buffer; value: Buffer | null };

export type Scan = {
  prefix: Buffer;
  /** What follows the prefix in the first key to consider. */
  start?: Buffer;
  limit?: number;
  reverse?: boolean;
};

export interface RowSource {
  get(key: Buffer): Promise<Buffer | null>;
  /** One trip for all keys. Use it wherever work grows with chunks. */
  getMany(keys: readonly Buffer[]): Promise<(Buffer | null)[]>;
}

export interface KeyValueReader extends RowSource {
  has(key: Buffer): Promise<boolean>;
  /** Rows in byte order of their keys, as they stood when the scan began. */
  scan(scan: Scan): AsyncIterable<Row>;
}

export interface KeyValueStore extends KeyValueReader {
  /** All or nothing, but not synced: a power cut may undo the latest batches, whole and in order. */
  write(changes: readonly RowChange[]): Promise<void>;

  /** Returns the space of deleted rows, under one prefix or everywhere. */
  compact(prefix?: Buffer): Promise<void>;

  close(): Promise<void>;
}
