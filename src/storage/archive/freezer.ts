import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { memoized } from '../../base/collections.ts';
import { asValue, quote, Refusal } from '../../base/refusal.ts';
import { changingFiles } from '../disk-errors.ts';
import { makeDirectory, syncDirectory } from '../durable-file.ts';
import { type Extent, headsFromIndexes, isTableName, readHeads, writeHeads } from './heads-file.ts';
import { finishReplacing, replaceItems } from './replacing.ts';
import { ITEM_BYTES_MAX, type Location, TableFiles } from './table-files.ts';

export type FreezerOptions = { readOnly?: boolean; segmentBytes?: number };
/** Adds items to a table, the first of which must get this number. */
export type Append = (table: string, first: number, items: readonly Buffer[]) => Promise<void>;

type Table = Extent & { files: TableFiles; end: Location };

const SEGMENT_BYTES = 256 * 1024 * 1024;
const READ_ITEMS_MAX = 4096;

/**
 * Tables of numbered, checksummed items, which grow only at their ends. A crash takes all of them back to the last `sync`,
 * and so does a failure to sync their items.
 */
export class Freezer {
  /** What opening had to give up, beyond what was never synced. */
  readonly repairs: string[] = [];
  private tables = new Map<string, Table>();
  /** The tables as they stood when their items were last synced. */
  private flushed = new Map<string, Table>();
  /** What the heads file is known to say, even after a power cut. Null if there is no such file yet. */
  private committed: Map<string, Extent> | null = null;
  private turn: Promise<unknown> = Promise.resolve();

  private constructor(
    readonly directory: string,
    private readonly options: FreezerOptions,
  ) {}

  /** Unless it is `readOnly`, what was never synced is cut off, and so is a damaged end. */
  static async open(directory: string, options: FreezerOptions = {}): Promise<Freezer> {
    const freezer = new Freezer(directory, options);
    const heads = await readHeads(directory);
    for (const [name, extent] of heads ?? []) freezer.tables.set(name, freezer.tableWith(name, extent));
    freezer.committed = heads;
    if (!options.readOnly && existsSync(directory)) await changingFiles(directory, () => freezer.recover());
    return freezer;
  }

  get tableNames(): string[] {
    return [...this.tables.keys()];
  }

  /** Whether it has put copies of damaged files aside. Nothing changes those. */
  get hasSavedDamage(): boolean {
    return existsSync(join(this.directory, 'damaged'));
  }

  /** The number of the next item. */
  head(table: string): number {
    return this.tables.get(table)?.head ?? 0;
  }

  /** How far the table would reach after a power cut. Only this may be reported to others. */
  syncedHead(table: string): number {
    return Math.min(this.head(table), this.committed?.get(table)?.head ?? 0);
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

  /** Reads a whole table back. Returns the refusal for its first damaged item, if it has one. */
  async damageIn(name: string): Promise<Refusal | null> {
    for (let next = this.tail(name); next < this.head(name); ) {
      const items = await this.read(name, next, READ_ITEMS_MAX).catch(asValue);
      if (items instanceof Refusal) return items;
      next += items.length;
    }
    return null;
  }

  /** All of the appends show, or if `work` throws, none. It must not read from this freezer. */
  modify(work: (append: Append) => Promise<void>): Promise<void> {
    return this.writing(async () => {
      // The heads file comes before any item, so that items without one always mean that it was lost.
      if (!this.committed) await this.commit();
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
      table.end = await this.endOf(table);
      await this.commit();
      // The heads file now ends the table here.
      await table.files.cut(table.head, table.end);
    });
  }

  /** Discards the items before `tail`. Their space returns a segment at a time. */
  truncateTail(name: string, tail: number): Promise<void> {
    return this.changing(name, async (table) => {
      if (Math.min(tail, table.head) <= table.tail) return;
      table.tail = Math.min(tail, table.head);
      await this.commit();
      // The heads file now begins the table here.
      const kept = table.tail < table.head ? await table.files.endOf(table.tail) : table.end;
      await table.files.removeSegments((segment) => segment < kept.segment);
    });
  }

  remove(name: string): Promise<void> {
    return this.changing(name, async ({ files }) => {
      this.tables.delete(name);
      await this.commit();
      // The heads file no longer names the table.
      await files.remove();
    });
  }

  /** Syncs, and then puts these in place of the items with their numbers, whose bytes are overwritten. */
  replace(name: string, items: ReadonlyMap<number, Buffer>): Promise<void> {
    return this.changing(name, async ({ files, tail, head }) => {
      for (const [number, { length }] of items)
        if (number < tail || number >= head || length > ITEM_BYTES_MAX)
          throw new RangeError(`Item ${number} of table ${name} cannot be replaced`);
      await this.commit();
      await replaceItems(files, items);
    });
  }

  /** Overwrites what a `replace` that failed has left. */
  finishReplacing(name: string): Promise<void> {
    return this.changing(name, ({ files }) => finishReplacing(files));
  }

  /**
   * Rewrites every item, a damaged one being given as null. The old table stands until the new one is whole.
   */
  migrate(
    name: string,
    convert: (item: Buffer | null, number: number) => Promise<Buffer> | Buffer,
  ): Promise<void> {
    return this.changing(name, async (old) => {
      const fresh = this.tableWith(name, { generation: old.generation + 1, tail: old.tail, head: old.tail });
      // No heads file names this generation, so its files are those of a migration that broke off.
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
      // The heads file now names the new generation.
      await old.files.remove();
    });
  }

  private async recover(): Promise<void> {
    for (const [name, extent] of this.committed ? [] : await headsFromIndexes(this.directory)) {
      this.tables.set(name, this.tableWith(name, extent));
      this.repairs.push(
        `Table ${name} in ${this.directory} had no heads file, and was recovered from its index.`,
      );
    }
    for (const [name, table] of this.tables) {
      await finishReplacing(table.files);
      await this.findEnd(name, table);
    }
    // The last process may have replaced the heads file and then failed to sync its name.
    await makeDirectory(this.directory);
    await (this.repairs.length > 0 ? this.commit() : syncDirectory(this.directory));
    // What lies past the heads file's heads was never reported as synced, or has been copied by `findEnd`.
    for (const { files, head, end } of this.tables.values()) await files.cut(head, end);
    for (const [name, extent] of this.tables) {
      // The heads file names the new generation, so this is what a migration left when it broke off.
      if (extent.generation > 0)
        await this.tableWith(name, { ...extent, generation: extent.generation - 1 }).files.remove();
    }
    this.flushed = copyOf(this.tables);
  }

  /**
   * Synced items that cannot be read may be the only copy, so their files are saved before the head moves
   * back.
   */
  private async findEnd(name: string, table: Table): Promise<void> {
    const synced = table.head;
    table.head = Math.max(table.tail, Math.min(synced, await table.files.indexed()));
    while (table.head > table.tail && !(await table.files.read(table.head - 1, 1, 0))[0]) table.head--;
    table.end = await this.endOf(table);
    if (table.head === synced) return;
    const saved = join(this.directory, 'damaged', `${name}-${Date.now()}`);
    await table.files.copyInto(saved, table.end.segment);
    this.repairs.push(
      `Table ${name} in ${this.directory} had a damaged end, and lost its items from ${table.head} on. What was left of them is in ${saved}.`,
    );
  }

  private async endOf({ files, head, tail }: Table): Promise<Location> {
    return head > tail ? files.endOf(head - 1) : { segment: 0, offset: 0 };
  }

  private async commit(): Promise<void> {
    try {
      for (const { files } of this.tables.values()) await files.sync();
    } catch (error) {
      // Linux marks the pages clean, so a second sync would succeed without writing them.
      this.tables = copyOf(this.flushed);
      throw error;
    }
    this.flushed = copyOf(this.tables);
    const extents = new Map(
      [...this.tables].map(([name, { generation, tail, head }]) => [name, { generation, tail, head }]),
    );
    // Until the new heads file is durable, a power cut may leave either one.
    for (const [name, extent] of this.committed ?? [])
      extent.head = Math.min(extent.head, extents.get(name)?.head ?? 0);
    await syncDirectory(this.directory);
    await writeHeads(this.directory, extents);
    this.committed = extents;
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
    await this.inTurn(async () => {
      if (!this.committed || !existsSync(this.directory)) await makeDirectory(this.directory);
      await changingFiles(this.directory, work);
    });
  }

  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.turn.then(work);
    this.turn = result.catch(() => {});
    return result;
  }
}

function copyOf(tables: Map<string, Table>): Map<string, Table> {
  return new Map([...tables].map(([name, table]) => [name, { ...table }]));
}
