import { BytesMap, hashOfTail } from '../bytes-map.ts';
import { at } from '../collections.ts';
import type { KeyValueStore, Row, RowChange, Scan } from './key-value.ts';

const FILTER_WORDS = 2 ** 22;

/**
 * A store that starts empty and is thrown away, which allows two short cuts: a Bloom filter knows every
 * key that was ever written, and a write need not end before the next entry is worked on.
 */
export class ScratchStore implements KeyValueStore {
  private readonly filter = new Int32Array(FILTER_WORDS);
  private unwritten = new BytesMap<Buffer | null>();
  private writing: Promise<void> = Promise.resolve();

  constructor(private readonly empty: KeyValueStore) {}

  async compact(prefix?: Buffer): Promise<void> {
    await this.writing.then(() => this.empty.compact(prefix));
  }

  async get(key: Buffer): Promise<Buffer | null> {
    return at(await this.getMany([key]), 0);
  }

  async has(key: Buffer): Promise<boolean> {
    return (await this.get(key)) !== null;
  }

  async getMany(keys: readonly Buffer[]): Promise<(Buffer | null)[]> {
    const mayExist = this.probe(keys, false);
    const values = keys.map((key, index) => {
      const value = mayExist[index] ? this.unwritten.get(key) : null;
      // A reader may change what it is given.
      return value && Buffer.from(value);
    });
    const stored = await this.empty.getMany(keys.filter((_, index) => values[index] === undefined));
    let next = 0;
    return values.map((value) => (value === undefined ? (stored[next++] ?? null) : value));
  }

  async *scan(scan: Scan): AsyncIterable<Row> {
    await this.writing;
    yield* this.empty.scan(scan);
  }

  /** A failure shows at the next write or scan. */
  async write(changes: readonly RowChange[]): Promise<void> {
    if (changes.length === 0) return;
    const unwritten = new BytesMap<Buffer | null>();
    for (const { key, value } of changes) unwritten.set(key, value);
    this.probe(
      changes.map(({ key }) => key),
      true,
    );
    await this.writing;
    this.unwritten = unwritten;
    this.writing = this.empty.write(changes);
    this.writing.catch(() => {});
  }

  async close(): Promise<void> {
    await this.writing.finally(() => this.empty.close());
  }

  /**
   * Which keys may have been written. A key's four bits share a word, so it costs one memory access.
   * Those miss the cache, and in a loop of their own they overlap.
   */
  private probe(keys: readonly Buffer[], isAdding: boolean): boolean[] {
    const { filter } = this;
    return keys.map(hashOfTail).map((hash) => {
      const mixed = Math.imul(hash ^ (hash >>> 15), 0x85ebca6b);
      const bits =
        (1 << (mixed >>> 27)) | (1 << (mixed >>> 22)) | (1 << (mixed >>> 17)) | (1 << (mixed >>> 12));
      const word = hash & (FILTER_WORDS - 1);
      const before = filter[word] as number;
      if (isAdding) filter[word] = before | bits;
      return (before & bits) === bits;
    });
  }
}
