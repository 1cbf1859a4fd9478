import type { RowChange, RowSource } from './key-value.ts';

/** Changes on their way into one write batch. Reads see them, and fetch each stored row only once. */
export class RowDraft implements RowSource {
  private readonly fetched = new Map<string, Buffer | null>();
  private readonly changed = new Map<string, RowChange>();

  constructor(private readonly base: RowSource) {}

  get changes(): RowChange[] {
    return [...this.changed.values()];
  }

  async get(key: Buffer): Promise<Buffer | null> {
    return (await this.getMany([key]))[0] ?? null;
  }

  async getMany(keys: readonly Buffer[]): Promise<(Buffer | null)[]> {
    const names = keys.map((key) => key.toString('latin1'));
    const isUnknown = names.map((name) => !this.changed.has(name) && !this.fetched.has(name));
    const values = await this.base.getMany(keys.filter((_, index) => isUnknown[index]));
    let next = 0;
    return names.map((name, index) => {
      if (isUnknown[index]) this.fetched.set(name, values[next++] ?? null);
      const change = this.changed.get(name);
      return change ? change.value : (this.fetched.get(name) ?? null);
    });
  }

  set(key: Buffer, value: Buffer | null): void {
    this.changed.set(key.toString('latin1'), { key, value });
  }
}
