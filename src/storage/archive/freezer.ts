import { mkdir } from 'node:fs/promises';
import { memoized } from '../../collections.ts';
import { codeOf, quote, Refusal } from '../../refusal.ts';
import { syncDirectory } from '../durable-file.ts';
import { type Extent, isTableName, readHeads, writeHeads } from './heads-file.ts';
import { ITEM_BYTES_MAX, type Location, TableFiles } from './table-files.ts';

export type FreezerOptions = { readOnly?: boolean; segmentBytes?: number };
/** Adds items to a table, the first of which must get this number. */
export type Append = (table: string, first: number, items: readonly Buffer[]) => Promise<void>;

type Table = Extent & { files: TableFiles; end: Location };

const SEGMENT_BYTES = 256 * 1024 * 1024;
const READ_ITEMS_MAX = 4096;

/** Append-only tables of numbered, checksummed items. A crash takes all of them back to the last `sync`. */
export class Freezer {
  /** What opening had to give up, beyond what was never synced. */
  readonly repairs: string[] = [];
  private readonly tables = new Map<string, Table>();
  private turn: Promise<unknown> = Promise.resolve();

  private constructor(
    readonly directory: string,
    private readonly options: FreezerOptions,
  ) {}

  /** Unless it is `readOnly`, torn ends are cut off. */
  static async open(directory: string, options: FreezerOptions = {}): Promise<Freezer> {
    const freezer = new Freezer(directory, options);

    for (const [name, extent] of (await readHeads(directory)) ?? []) {
      const table = freezer.tableWith(name, extent);
      freezer.tables.set(name, table);
      if (!options.readOnly) await freezer.repair(name, table);
    }
    if (freezer.repairs.length > 0) await freezer.sync();
    return freezer;
  }

  get tableNames(): string[] {
    return [...this.tables.keys()];
  }

  /** The number of the next item. */
  head(table: string): number {
    return this.tables.get(table)?.head ?? 0;
  }

  /** The number of the first item that is kept. */
  tail(table: string): number {
    return this.tables.get(table)?.tail ?? 0;
  }

  /** At most `count` items from `start` on: at least one, and then as many as fit `bytesMax`. */
  read(name: string, start: number, count: number, bytesMax = ITEM_BYTES_MAX): Promise<Buffer[]> {
    return this.inTurn(async () => {
      const table = this.tables.get(name);
      if (!table || start < table.tail || start >= table.head)
        throw new Refusal('not_found', `Table ${name} of the archive has no item ${start}.`);
      const end = Math.min(table.head, start + Math.min(count, READ_ITEMS_MAX));
      const items: Buffer[] = [];
      for (let room = bytesMax; start + items.length < end; ) {
        for (const item of await table.files.read(start + items.length, end - start - items.length, room)) {
          if (!item && items.length === 0) throw this.damaged(name, start);
          if (!item || (item.length > room && items.length > 0)) return items;
          items.push(item);
          room -= item.length;
        }
      }
      return items;
    });
  }

  /** All of the appends show, or if `work` throws, none. It must not read from this freezer. */
  modify(work: (append: Append) => Promise<void>): Promise<void> {
    return this.writing(async () => {
      const staged = new Map<string, Table>();
      await work(async (name, first, items) => {
        const table = memoized(staged, name, () => ({
          ...(this.tables.get(name) ?? this.tableWith(name, { generation: 0, tail: 0, head: 0 })),
        }));
        if (first !== table.head)
          throw new RangeError(`The next item of table ${name} is ${table.head}, not ${first}`);
        if (items.some(({ length }) => length > ITEM_BYTES_MAX))
          throw new RangeError(`An item has at most ${ITEM_BYTES_MAX} bytes`);
        table.end = await table.files.write(first, items, table.end);
        table.head += items.length;
      });
      for (const [name, table] of staged) this.tables.set(name, table);
    });
  }

  sync(): Promise<void> {
    return this.writing(() => this.commit());
  }

  /** Discards the items from `head` on. */
  truncateHead(name: string, head: number): Promise<void> {
    return this.changing(name, async (table) => {
      if (head >= table.head) return;
      table.head = Math.max(head, table.tail);
      await this.commit();
      await this.cutAtHead(table);
    });
  }

  /** Discards the items before `tail`. Their space returns a segment at a time. */
  truncateTail(name: string, tail: number): Promise<void> {
    return this.changing(name, async (table) => {
      if (Math.min(tail, table.head) <= table.tail) return;
      table.tail = Math.min(tail, table.head);
      await this.commit();
      const kept = table.tail < table.head ? await table.files.endOf(table.tail) : table.end;
      await table.files.removeSegments((segment) => segment < kept.segment);
    });
  }

  remove(name: string): Promise<void> {
    return this.changing(name, async ({ files }) => {
      this.tables.delete(name);
      await this.commit();
      await files.remove();
    });
  }

  /** Rewrites every item, a damaged one being given as null. The old table stands until the new one is whole. */
  migrate(
    name: string,
    convert: (item: Buffer | null, number: number) => Promise<Buffer> | Buffer,
  ): Promise<void> {
    return this.changing(name, async (old) => {
      const fresh = this.tableWith(name, { generation: old.generation + 1, tail: old.tail, head: old.tail });
      await fresh.files.remove();
      while (fresh.head < old.head) {
        const items: Buffer[] = [];
        for (const item of await old.files.read(
          fresh.head,
          Math.min(READ_ITEMS_MAX, old.head - fresh.head),
          ITEM_BYTES_MAX,
        )) {
          items.push(await convert(item, fresh.head + items.length));
        }
        fresh.end = await fresh.files.write(fresh.head, items, fresh.end);
        fresh.head += items.length;
      }
      this.tables.set(name, fresh);
      await this.commit();
      await old.files.remove();
    });
  }

  private async repair(name: string, table: Table): Promise<void> {
    const synced = table.head;
    table.head = Math.max(table.tail, Math.min(synced, await table.files.indexed()));
    while (table.head > table.tail && !(await table.files.read(table.head - 1, 1, 0))[0]) table.head--;
    if (table.head < synced)
      this.repairs.push(
        `Table ${name} in ${this.directory} had a torn end, and lost its items from ${table.head} on.`,
      );
    await this.cutAtHead(table);
  }

  private async cutAtHead(table: Table): Promise<void> {
    table.end = table.head > table.tail ? await table.files.endOf(table.head - 1) : { segment: 0, offset: 0 };
    await table.files.cut(table.head, table.end);
  }

  private async commit(): Promise<void> {
    for (const { files } of this.tables.values()) await files.sync();
    await syncDirectory(this.directory);
    await writeHeads(
      this.directory,
      new Map(
        [...this.tables].map(([name, { generation, tail, head }]) => [name, { generation, tail, head }]),
      ),
    );
  }

  private tableWith(name: string, extent: Extent): Table {
    if (!isTableName(name)) throw new RangeError(`${name} is no table name`);
    const files = new TableFiles(
      this.directory,
      name,
      extent.generation,
      this.options.segmentBytes ?? SEGMENT_BYTES,
    );
    return { ...extent, files, end: { segment: 0, offset: 0 } };
  }

  private damaged(name: string, number: number): Refusal {
    return new Refusal(
      'archive_damaged',
      `Item ${number} of table ${name} in ${quote(this.directory, 300)} is damaged or cut short. Take another copy of it.`,
    );
  }

  private changing(name: string, change: (table: Table) => Promise<void>): Promise<void> {
    return this.writing(async () => {
      const table = this.tables.get(name);
      if (table) await change(table);
    });
  }

  private async writing(work: () => Promise<void>): Promise<void> {
    if (this.options.readOnly) throw new Error('The archive is open for reading only');
    await this.inTurn(() => mkdir(this.directory, { recursive: true, mode: 0o700 }).then(work)).catch(
      (cause) => {
        if (codeOf(cause) !== 'ENOSPC' && codeOf(cause) !== 'EDQUOT') throw cause;
        throw new Refusal('storage_full', `The disk that holds ${this.directory} is full. Free some space.`, {
          cause,
        });
      },
    );
  }

  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.turn.then(work);
    this.turn = result.catch(() => {});
    return result;
  }
}
