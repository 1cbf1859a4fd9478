// The parts that Skep uses of packages that ship no types.

declare module 'fs-native-extensions' {
  export function tryLock(descriptor: number): boolean;
  /** Punches a hole. */
  export function trim(descriptor: number, offset: number, length: number): Promise<void>;
}

declare module 'rocksdb-native' {
  type Batch = { flush(): Promise<void>; destroy(): void };
  type Range = { gte: Buffer; lt: Buffer; limit: number; capacity: number; reverse: boolean };

  export default class RocksDB {
    constructor(path: string, options: Record<string, number | boolean>);
    ready(): Promise<void>;
    close(options?: { force: boolean }): Promise<void>;
    snapshot(): RocksDB;
    read(options: { capacity: number }): Batch & { get(key: Buffer): Promise<Buffer | null> };
    write(options: { capacity: number }): Batch & {
      tryPut(key: Buffer, value: Buffer): void;
      tryDelete(key: Buffer): void;
    };
    iterator(range: Range): AsyncIterable<{ key: Buffer; value: Buffer }>;
    keys(range: { gt: Buffer; limit: number; capacity: number }): AsyncIterable<Buffer>;
    flush(): Promise<void>;
    compactRange(start: Buffer | null, end: Buffer | null): Promise<void>;
    getProperty(name: string): Promise<string | null>;
    readonly stats: { gets: number; puts: number; deletes: number; writeBatches: number };
  }
}
