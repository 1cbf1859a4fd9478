import { BytesMap } from '../base/bytes-map.ts';
import { at } from '../base/collections.ts';
import type { KeyValueStore, Row, RowChange, Scan } from './key-value.ts';

/** A store that is thrown away, so that a write need not end before the next entry is worked on. */
export class ScratchStore implements KeyValueStore {
  private unwritten = new BytesMap<Buffer | null>();
  private writing: Promise<void> = Promise.resolve();

  constructor(private readonly base: KeyValueStore) {}

  async compact(prefix?: Buffer): Promise<void> {
    await this.writing.then(() => this.base.compact(prefix));
  }

  async get(key: Buffer): Promise<Buffer | null> {
    return at(await this.getMany([key]), 0);
  }

  async has(key: Buffer): Promise<boolean> {
    return (await this.get(key)) !== null;
  }

  async getMany(keys: readonly Buffer[]): Promise<(Buffer | null)[]> {
    const values = keys.map((key) => {
      const value = this.unwritten.get(key);
      // A reader may change what it is given.
      return value && Buffer.from(value);
    });
    const stored = await this.base.getMany(keys.filter((_, index) => values[index] === undefined));
    let next = 0;
    return values.map((value) => (value === undefined ? (stored[next++] ?? null) : value));
  }

  async *scan(scan: Scan): AsyncIterable<Row> {
    await this.writing;
    yield* this.base.scan(scan);
  }

  /** A failure shows at the next write or scan. */
  async write(changes: readonly RowChange[]): Promise<void> {
    if (changes.length === 0) return;
    const unwritten = new BytesMap<Buffer | null>();
    for (const { key, value } of changes) unwritten.set(key, value);
    await this.writing;
    this.unwritten = unwritten;
    this.writing = this.base.write(changes);
    this.writing.catch(() => {});
  }

  async close(): Promise<void> {
    await this.writing.finally(() => this.base.close());
  }
}
