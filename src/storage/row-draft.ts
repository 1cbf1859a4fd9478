import { BytesMap } from '../base/bytes-map.ts';
import { at } from '../base/collections.ts';
import type { RowChange, RowSource } from './key-value.ts';

/** Changes on their way into one write batch. Reads see them, and fetch each stored row only once. */
export class RowDraft implements RowSource {
  private readonly fetched = new BytesMap<Buffer | null>();
  private readonly changed = new BytesMap<Buffer | null>();
  private readonly appended: RowChange[] = [];

  constructor(readonly base: RowSource) {}

  get changes(): RowChange[] {
    return this.appended.concat(this.changed.entries);
  }

  async get(key: Buffer): Promise<Buffer | null> {
    const known = this.known(key);
    return known === undefined ? at(await this.getMany([key]), 0) : known;
  }

  async getMany(keys: readonly Buffer[]): Promise<(Buffer | null)[]> {
    const values = keys.map((key) => this.known(key));
    const unknown = keys.filter((_, index) => values[index] === undefined);
    if (unknown.length === 0) return values as (Buffer | null)[];
    const stored = await this.base.getMany(unknown);
    let next = 0;
    return values.map((value, index) => {
      if (value !== undefined) return value;
      const found = stored[next++] ?? null;
      this.fetched.set(keys[index] as Buffer, found);
      return found;
    });
  }

  set(key: Buffer, value: Buffer | null): void {
    this.changed.set(key, value);
  }

  /** For a caller that keeps track of these rows itself: reads do not see the change. */
  append(key: Buffer, value: Buffer | null): void {
    this.appended.push({ key, value });
  }

  private known(key: Buffer): Buffer | null | undefined {
    const changed = this.changed.get(key);
    return changed === undefined ? this.fetched.get(key) : changed;
  }
}
