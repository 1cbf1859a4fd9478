import { constants } from 'node:fs';
import { copyFile, type FileHandle, open, readdir, rm, stat, truncate } from 'node:fs/promises';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { trim } from '../../base/native/packages.ts';
import { codeOf } from '../../base/refusal.ts';
import { makeDirectory, syncDirectory, writeWhole } from '../durable-file.ts';

export const ITEM_BYTES_MAX = 4 * 1024 * 1024;
/** `segment[4] | offset[4] | length[4] | checksum[4]`, big-endian. Item n has the n-th. */
export const RECORD_BYTES = 16;

/** Lists the replacements that are under way. */
export const JOURNAL = 'replacing';

/** Where in the data files an item lies. */
export type Location = { segment: number; offset: number };
export type IndexRecord = Location & { length: number; checksum: number };

/** Items that replace others lie in the segments from this one on, so that the rest stay in their order. */
const FIRST_PATCH_SEGMENT = 2 ** 31;
const RECORDS_AT_ONCE = 4096;

export function recordOf(number: number, item: Buffer, location: Location): IndexRecord {
  return { ...location, length: item.length, checksum: checksumOf(number, item) };
}

function bytesOfRecord({ segment, offset, length, checksum }: IndexRecord): Buffer {
  const bytes = Buffer.allocUnsafe(RECORD_BYTES);
  for (const [field, value] of [segment, offset, length, checksum].entries())
    bytes.writeUInt32BE(value, field * 4);
  return bytes;
}

/** The item's number goes into it, so that items cannot change places. */
function checksumOf(number: number, item: Buffer): number {
  const seed = crc32(`${number}`);
  // zlib forgets the seed if it is given no memory.
  return item.length === 0 ? seed : crc32(item, seed);
}

/** The index and the data segments of one generation of one table. It knows nothing of heads and tails. */
export class TableFiles {
  /** Written and not yet synced. */
  private readonly dirty = new Set<string>();
  private readonly stem: string;

  constructor(
    private readonly directory: string,
    name: string,
    generation: number,
    private readonly segmentBytes: number,
  ) {
    this.stem = `${name}.${generation}.`;
  }

  /** At least one item, and then as many as fit the bytes. Null stands for a damaged one. */
  async read(start: number, count: number, bytesMax: number): Promise<(Buffer | null)[]> {
    const records = await this.records(start, count);
    const [first] = records;
    if (!first || first.length > ITEM_BYTES_MAX) return [null];
    let [taken, end] = [1, first.offset + first.length];
    for (
      let next = records[1];
      next?.segment === first.segment && next.offset === end;
      next = records[++taken]
    ) {
      if (end + next.length - first.offset > bytesMax) break;
      end += next.length;
    }
    const bytes = await this.readAt(`${first.segment}.data`, first.offset, end - first.offset);
    return records.slice(0, taken).map(({ offset, length, checksum }, index) => {
      const item = bytes.subarray(offset - first.offset, offset - first.offset + length);
      return item.length === length && checksumOf(start + index, item) === checksum ? item : null;
    });
  }

  /** Where the item after this one goes: behind the last one up to it that has not been replaced. */
  async endOf(number: number): Promise<Location> {
    for (let [end, count] = [number + 1, 1]; end > 0; [end, count] = [end - count, RECORDS_AT_ONCE]) {
      const records = await this.records(Math.max(0, end - count), Math.min(end, count));
      if (records.length === 0) break;
      const record = records.findLast(({ segment }) => segment < FIRST_PATCH_SEGMENT);
      if (record) return { segment: record.segment, offset: record.offset + record.length };
    }
    return { segment: 0, offset: 0 };
  }

  /** Where the next replacement goes. */
  async endOfPatches(): Promise<Location> {
    let segment = FIRST_PATCH_SEGMENT;
    for (const file of await readdir(this.directory))
      if (file.startsWith(this.stem) && this.segmentOf(file) > segment) segment = this.segmentOf(file);
    const offset = await this.sizeOf(`${segment}.data`);
    return offset < this.segmentBytes ? { segment, offset } : { segment: segment + 1, offset: 0 };
  }

  writeData({ segment, offset }: Location, bytes: Buffer): Promise<void> {
    return this.writeAt(`${segment}.data`, offset, bytes);
  }

  /** A record never crosses a sector, so a power cut leaves the old one or the new. */
  writeRecord(number: number, record: IndexRecord): Promise<void> {
    return this.writeAt('index', number * RECORD_BYTES, bytesOfRecord(record));
  }

  /** Overwrites as much of it as exists, and gives the space back where the file system can. */
  async wipe({ segment, offset, length }: Location & { length: number }): Promise<void> {
    const suffix = `${segment}.data`;
    const present = Math.min(length, (await this.sizeOf(suffix)) - offset);
    if (present <= 0) return;
    await withFile(this.pathOf(suffix), 'r+', async (file) => {
      await writeWhole(file, Buffer.alloc(present), offset);
      await file.datasync();
      await trim(file.fd, offset, present).catch(() => {});
    });
  }

  /** Returns where the next item goes. */
  async write(first: number, items: readonly Buffer[], from: Location): Promise<Location> {
    const index = Buffer.alloc(items.length * RECORD_BYTES);
    const runs: (Location & { items: Buffer[] })[] = [];
    let { segment, offset } = from;
    for (const [number, item] of items.entries()) {
      if (offset > 0 && offset + item.length > this.segmentBytes) [segment, offset] = [segment + 1, 0];
      if (runs.at(-1)?.segment !== segment) runs.push({ segment, offset, items: [] });
      runs.at(-1)?.items.push(item);
      bytesOfRecord(recordOf(first + number, item, { segment, offset })).copy(index, number * RECORD_BYTES);
      offset += item.length;
    }
    for (const run of runs) await this.writeAt(`${run.segment}.data`, run.offset, Buffer.concat(run.items));
    await this.writeAt('index', first * RECORD_BYTES, index);
    return { segment, offset };
  }

  /** Cuts off everything from item `head` on, which would start at `end`. */
  async cut(head: number, end: Location): Promise<void> {
    await this.removeSegments((segment) => segment > end.segment && segment < FIRST_PATCH_SEGMENT);
    for (const [suffix, length] of [
      ['index', head * RECORD_BYTES],
      [`${end.segment}.data`, end.offset],
    ] as const) {
      if ((await this.sizeOf(suffix)) > length) await truncate(this.pathOf(suffix), length);
    }
  }

  /** How many items the index has room for. */
  async indexed(): Promise<number> {
    return Math.floor((await this.sizeOf('index')) / RECORD_BYTES);
  }

  async removeSegments(isUnwanted: (segment: number) => boolean): Promise<void> {
    for (const file of await readdir(this.directory)) {
      if (!file.startsWith(this.stem) || !file.endsWith('.data') || !isUnwanted(this.segmentOf(file)))
        continue;
      this.dirty.delete(join(this.directory, file));
      await rm(join(this.directory, file));
    }
  }

  async remove(): Promise<void> {
    await this.removeSegments(() => true);
    this.dirty.delete(this.pathOf('index'));
    for (const suffix of ['index', JOURNAL]) await rm(this.pathOf(suffix), { force: true });
  }

  /** If it fails, all that was written since the last sync must be written again. */
  async sync(): Promise<void> {
    const paths = [...this.dirty];
    this.dirty.clear();
    for (const path of paths) await withFile(path, 'r+', (file) => file.datasync());
  }

  /** Saves the index, and the data segments from this one on, in another folder. */
  async copyInto(folder: string, firstSegment: number): Promise<void> {
    await makeDirectory(folder);
    for (const file of await readdir(this.directory)) {
      if (!file.startsWith(this.stem) || this.segmentOf(file) < firstSegment) continue;
      await copyFile(join(this.directory, file), join(folder, file), constants.COPYFILE_FICLONE);
      await withFile(join(folder, file), 'r+', (copy) => copy.sync());
    }
    await syncDirectory(folder);
  }

  /** NaN for the index. */
  private segmentOf(file: string): number {
    return Number.parseInt(file.slice(this.stem.length), 10);
  }

  private async sizeOf(suffix: string): Promise<number> {
    return (await stat(this.pathOf(suffix)).catch(() => null))?.size ?? 0;
  }

  async records(start: number, count: number): Promise<IndexRecord[]> {
    const bytes = await this.readAt('index', start * RECORD_BYTES, count * RECORD_BYTES);
    return Array.from({ length: Math.floor(bytes.length / RECORD_BYTES) }, (_, number) => {
      const field = (place: number): number => bytes.readUInt32BE(number * RECORD_BYTES + place * 4);
      return { segment: field(0), offset: field(1), length: field(2), checksum: field(3) };
    });
  }

  /** Shorter than asked for where the file ends or is missing. */
  private async readAt(suffix: string, position: number, length: number): Promise<Buffer> {
    const bytes = Buffer.allocUnsafe(length);
    try {
      return bytes.subarray(
        0,
        (await withFile(this.pathOf(suffix), 'r', (file) => file.read(bytes, 0, length, position))).bytesRead,
      );
    } catch (error) {
      if (!['ENOENT', 'EIO', 'EISDIR'].includes(String(codeOf(error)))) throw error;
      return bytes.subarray(0, 0);
    }
  }

  private writeAt(suffix: string, position: number, bytes: Buffer): Promise<void> {
    this.dirty.add(this.pathOf(suffix));
    return withFile(this.pathOf(suffix), constants.O_RDWR | constants.O_CREAT, (file) =>
      writeWhole(file, bytes, position),
    );
  }

  pathOf(suffix: string): string {
    return join(this.directory, this.stem + suffix);
  }
}

async function withFile<T>(
  path: string,
  flags: string | number,
  use: (file: FileHandle) => Promise<T>,
): Promise<T> {
  const file = await open(path, flags, 0o600);
  return use(file).finally(() => file.close());
}
