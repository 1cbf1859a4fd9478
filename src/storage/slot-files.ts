import { constants } from 'node:fs';
import { type FileHandle, open, readdir, rm, stat, truncate } from 'node:fs/promises';
import { join } from 'node:path';
import { at, memoized } from '../base/collections.ts';
import { trim } from '../base/native/packages.ts';
import { codeOf, Refusal } from '../base/refusal.ts';
import { CachedWrites, type WrittenRange } from './cached-writes.ts';
import { changingFiles, diskFailure } from './disk-errors.ts';
import { freeDiskBytes, makeDirectory, syncDirectory, writeWhole } from './durable-file.ts';
import { GroupSync } from './group-sync.ts';
import { takeReadBuffer } from './read-buffers.ts';

/** One file-system block, so that writing a slot never rewrites its neighbours. */
export const SLOT_BYTES = 4096;
const SLOTS_PER_FILE = 2 ** 18;
const FILE_NAME = /^(\d{6})\.slots$/;
const PADDING = Buffer.alloc(SLOT_BYTES);

/** Reading through this many unwanted slots is cheaper than another trip to the thread pool. */
const GAP_SLOTS_MAX = 16;
const SWEEP_EXTENTS_MAX = 256;
const SKIPPED = Buffer.alloc(GAP_SLOTS_MAX * SLOT_BYTES);

/** Consecutive slots in one file. `index` is where they start in the caller's list. */
type Extent = { first: number; count: number; index: number };

type OpenFile = { handle: FileHandle; syncs: GroupSync };

/** Numbered 4 KiB slots in files of 1 GiB. It does not know which slots are in use. */
export class SlotFiles {
  private readonly files = new Map<number, Promise<OpenFile>>();
  private readonly cachedWrites = new CachedWrites();

  /** How long each file must be, by what is recorded or has been written. */
  private readonly lengths = new Map<number, number>();

  private constructor(private readonly directory: string) {}

  static async open(directory: string): Promise<SlotFiles> {
    await makeDirectory(directory);
    return new SlotFiles(directory);
  }

  /** Resolves once every payload is synced to disk. */
  async write(slots: readonly number[], payloads: readonly Buffer[]): Promise<void> {
    const written: WrittenRange[] = [];
    const pendingSyncs = new Map<FileHandle, () => Promise<void>>();
    try {
      for (const { first, count, index } of extentsOf(slots)) {
        const { handle, syncs } = await this.fileFor(first);
        memoized(pendingSyncs, handle, () => syncs.begin());
        const pieces = payloads
          .slice(index, index + count)
          .flatMap((payload) =>
            payload.length === SLOT_BYTES ? payload : [payload, PADDING.subarray(payload.length)],
          );
        const [offset, length] = [offsetOf(first), count * SLOT_BYTES];
        const { bytesWritten } = await handle.writev(pieces, offset);
        if (bytesWritten < length)
          await writeWhole(handle, Buffer.concat(pieces).subarray(bytesWritten), offset + bytesWritten);
        written.push({ handle, offset, length });
        this.expect(first + count - 1);
      }
      for (const [handle, sync] of pendingSyncs) {
        const [, { nlink }] = await Promise.all([sync(), handle.stat()]);
        if (nlink === 0)
          throw new Refusal('unavailable', 'A chunk file was deleted under this node. Try again.');
      }
      for (const range of written) this.cachedWrites.add(range);
    } catch (cause) {
      throw diskFailure(this.directory, cause, 'Free some space or add a node.');
    }
  }

  /** Whole slots, unverified. What is missing, or cannot be read at a second try, comes back as zeros. */
  async read(slots: readonly number[]): Promise<Buffer[]> {
    const bytes = takeReadBuffer(slots.length * SLOT_BYTES);
    const reads = sweepsOf(extentsOf(slots)).map(async (sweep) => {
      const { first } = at(sweep, 0);
      let end = first;
      const targets = sweep.flatMap((extent) => {
        const gap = SKIPPED.subarray(0, (extent.first - end) * SLOT_BYTES);
        end = extent.first + extent.count;
        return [gap, bytes.subarray(extent.index * SLOT_BYTES, (extent.index + extent.count) * SLOT_BYTES)];
      });
      const { handle } = await this.fileFor(first);
      const bytesRead = await readOrNothing(handle, targets, offsetOf(first));
      if (bytesRead < (end - first) * SLOT_BYTES) await readSingly(handle, sweep, bytes);
    });
    await Promise.all(reads);
    return slots.map((_, index) => bytes.subarray(index * SLOT_BYTES, (index + 1) * SLOT_BYTES));
  }

  /** Hands the blocks of long runs of free slots back to the file system, where it supports holes. */
  async punchHoles(ascendingSlots: readonly number[], runMin: number): Promise<void> {
    for (const { first, count } of extentsOf(ascendingSlots)) {
      if (count < runMin) continue;
      const { handle } = await this.fileFor(first);
      await trim(handle.fd, offsetOf(first), count * SLOT_BYTES).catch(() => {});
    }
  }

  /** Notes that this slot is in use, and so must lie within its file. */
  expect(slot: number): void {
    const file = fileOf(slot);
    this.lengths.set(file, Math.max(this.lengths.get(file) ?? 0, offsetOf(slot) + SLOT_BYTES));
  }

  /** Whether a file has been deleted or cut short. Each loss is reported once. */
  async detectLoss(): Promise<boolean> {
    let found = false;
    for (const [file, length] of [...this.lengths]) {
      const handle = (await this.files.get(file))?.handle;
      const stats = await (handle?.stat() ?? stat(this.pathOf(file))).catch(() => null);
      if (stats && stats.nlink > 0 && stats.size >= length) continue;
      found = true;
      this.lengths.delete(file);
      if (stats?.nlink !== 0) continue;
      this.files.delete(file);
      await handle?.close();
    }
    return found;
  }

  /** Cuts off every slot from `end` on. Call it before any read or write. */
  async truncate(end: number): Promise<void> {
    for (const { path, first, size } of await this.listFiles()) {
      const kept = (end - first) * SLOT_BYTES;
      if (kept <= 0) await rm(path);
      else if (size > kept) await truncate(path, kept);
    }
  }

  /** One past the last slot that the files have bytes for. */
  async end(): Promise<number> {
    const files = await this.listFiles();
    return Math.max(0, ...files.map(({ first, size }) => first + Math.ceil(size / SLOT_BYTES)));
  }

  /** For slots that someone else has written. */
  async sync(slots: readonly number[]): Promise<void> {
    for (const file of new Set(slots.map(fileOf)))
      await (await this.fileFor(file * SLOTS_PER_FILE)).syncs.begin()();
  }

  freeDiskBytes(): Promise<number> {
    return freeDiskBytes(this.directory);
  }

  async close(): Promise<void> {
    for (const file of this.files.values()) await (await file).handle.close();
  }

  private async listFiles(): Promise<{ path: string; first: number; size: number }[]> {
    const numbers = (await readdir(this.directory)).flatMap((name) => FILE_NAME.exec(name)?.[1] ?? []);
    return Promise.all(
      numbers.map(Number).map(async (number) => {
        const path = this.pathOf(number);
        return { path, first: number * SLOTS_PER_FILE, size: (await stat(path)).size };
      }),
    );
  }

  private fileFor(slot: number): Promise<OpenFile> {
    const number = fileOf(slot);
    return memoized(this.files, number, () => {
      const file = this.openFile(number);
      file.catch(() => this.files.delete(number));
      return file;
    });
  }

  private async openFile(file: number): Promise<OpenFile> {
    await makeDirectory(this.directory);
    const handle = await open(this.pathOf(file), constants.O_RDWR | constants.O_CREAT, 0o600);
    await syncDirectory(this.directory).catch((error) => handle.close().then(() => Promise.reject(error)));
    return { handle, syncs: new GroupSync(handle) };
  }

  private pathOf(file: number): string {
    return join(this.directory, `${String(file).padStart(6, '0')}.slots`);
  }
}

/** For work on the files of a node that is not running, or not yet. */
export async function withSlotFiles<T>(directory: string, use: (files: SlotFiles) => Promise<T>): Promise<T> {
  const files = await SlotFiles.open(directory);
  return changingFiles(directory, () => use(files)).finally(() => files.close());
}

function fileOf(slot: number): number {
  return Math.floor(slot / SLOTS_PER_FILE);
}

function offsetOf(slot: number): number {
  return (slot % SLOTS_PER_FILE) * SLOT_BYTES;
}

function extentsOf(slots: readonly number[]): Extent[] {
  const extents: Extent[] = [];
  for (let index = 0; index < slots.length; index++) {
    const slot = at(slots, index);
    const last = extents.at(-1);
    if (last && slot === last.first + last.count && slot % SLOTS_PER_FILE !== 0) last.count++;
    else extents.push({ first: slot, count: 1, index });
  }
  return extents;
}

/** Extents that follow one another closely enough for one read. */
function sweepsOf(extents: Extent[]): Extent[][] {
  const sweeps: Extent[][] = [];
  for (const extent of extents) {
    const sweep = sweeps.at(-1) ?? [];
    const last = sweep.at(-1);
    const gap =
      last && fileOf(last.first) === fileOf(extent.first) ? extent.first - last.first - last.count : -1;
    if (gap >= 0 && gap <= GAP_SLOTS_MAX && sweep.length < SWEEP_EXTENTS_MAX) sweep.push(extent);
    else sweeps.push([extent]);
  }
  return sweeps;
}

async function readOrNothing(handle: FileHandle, targets: Buffer[], position: number): Promise<number> {
  try {
    return (await handle.readv(targets, position)).bytesRead;
  } catch (error) {
    if (codeOf(error) !== 'EIO') throw error;
    return 0;
  }
}

/** One bad block fails or shortens a whole read. The slots around it must not be taken for damaged too. */
async function readSingly(handle: FileHandle, sweep: Extent[], bytes: Buffer): Promise<void> {
  const { size } = await handle.stat();
  for (const { first, count, index } of sweep) {
    for (let step = 0; step < count; step++) {
      const target = bytes.subarray((index + step) * SLOT_BYTES, (index + step + 1) * SLOT_BYTES);
      const position = offsetOf(first + step);
      target.fill(0, position < size ? await readOrNothing(handle, [target], position) : 0);
    }
  }
}
