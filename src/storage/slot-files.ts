import { constants } from 'node:fs';
import { type FileHandle, mkdir, open, readdir, rm, stat, truncate } from 'node:fs/promises';
import { join } from 'node:path';
import { trim } from 'fs-native-extensions';
import { at } from '../collections.ts';
import { codeOf, Refusal } from '../refusal.ts';
import { CachedWrites, type WrittenRange } from './cached-writes.ts';
import { freeDiskBytes, syncDirectory } from './durable-file.ts';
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

/** Numbered 4 KiB slots in files of 1 GiB. It does not know which slots are in use. */
export class SlotFiles {
  private readonly handles = new Map<number, Promise<FileHandle>>();
  private readonly cachedWrites = new CachedWrites();

  /** How long each file must be, by what is recorded or has been written. */
  private readonly lengths = new Map<number, number>();

  private constructor(private readonly directory: string) {}

  static async open(directory: string): Promise<SlotFiles> {
    await mkdir(directory, { recursive: true });
    return new SlotFiles(directory);
  }

  /** Resolves once every payload is synced to disk. */
  async write(slots: readonly number[], payloads: readonly Buffer[]): Promise<void> {
    const written: WrittenRange[] = [];
    try {
      for (const { first, count, index } of extentsOf(slots)) {
        const handle = await this.handleFor(first);
        const pieces = payloads
          .slice(index, index + count)
          .flatMap((payload) =>
            payload.length === SLOT_BYTES ? payload : [payload, PADDING.subarray(payload.length)],
          );
        const { bytesWritten } = await handle.writev(pieces, offsetOf(first));
        if (bytesWritten < count * SLOT_BYTES) throw this.diskFull();
        written.push({ handle, offset: offsetOf(first), length: bytesWritten });
        this.expect(first + count - 1);
      }
      for (const handle of new Set(written.map((range) => range.handle))) {
        const [, { nlink }] = await Promise.all([handle.datasync(), handle.stat()]);
        if (nlink === 0)
          throw new Refusal('unavailable', 'A chunk file was deleted under this node. Try again.');
      }
      for (const range of written) this.cachedWrites.add(range);
    } catch (cause) {
      throw ['ENOSPC', 'EDQUOT', 'EFBIG'].includes(String(codeOf(cause))) ? this.diskFull(cause) : cause;
    }
  }

  /** Whole slots, unverified. What is missing or unreadable comes back as zeros. */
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
      const { bytesRead } = await (await this.handleFor(first))
        .readv(targets, offsetOf(first))
        .catch((error) => {
          if (codeOf(error) !== 'EIO') throw error;
          return { bytesRead: 0 };
        });
      if (bytesRead < (end - first) * SLOT_BYTES) zeroFrom(targets, bytesRead);
    });
    await Promise.all(reads);
    return slots.map((_, index) => bytes.subarray(index * SLOT_BYTES, (index + 1) * SLOT_BYTES));
  }

  /** Hands the blocks of long runs of free slots back to the file system, where it supports holes. */
  async punchHoles(ascendingSlots: readonly number[], runMin: number): Promise<void> {
    for (const { first, count } of extentsOf(ascendingSlots)) {
      if (count < runMin) continue;
      const { fd } = await this.handleFor(first);
      await trim(fd, offsetOf(first), count * SLOT_BYTES).catch(() => {});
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
      const handle = await this.handles.get(file);
      const stats = await (handle?.stat() ?? stat(this.pathOf(file))).catch(() => null);
      if (stats && stats.nlink > 0 && stats.size >= length) continue;
      found = true;
      this.lengths.delete(file);
      if (stats?.nlink !== 0) continue;
      this.handles.delete(file);
      await handle?.close();
    }
    return found;
  }

  /** Cuts off every slot from `end` on. Call it before any read or write. */
  async truncate(end: number): Promise<void> {
    for (const name of await readdir(this.directory)) {
      const match = FILE_NAME.exec(name);
      if (!match) continue;
      const path = join(this.directory, name);
      const kept = (end - Number(match[1]) * SLOTS_PER_FILE) * SLOT_BYTES;
      if (kept <= 0) await rm(path);
      else if ((await stat(path)).size > kept) await truncate(path, kept);
    }
  }

  freeDiskBytes(): Promise<number> {
    return freeDiskBytes(this.directory);
  }

  async close(): Promise<void> {
    for (const handle of this.handles.values()) await (await handle).close();
  }

  private handleFor(slot: number): Promise<FileHandle> {
    const file = fileOf(slot);
    let handle = this.handles.get(file);
    if (!handle) {
      handle = this.openFile(file);
      handle.catch(() => this.handles.delete(file));
      this.handles.set(file, handle);
    }
    return handle;
  }

  private async openFile(file: number): Promise<FileHandle> {
    await mkdir(this.directory, { recursive: true });
    const handle = await open(this.pathOf(file), constants.O_RDWR | constants.O_CREAT, 0o600);
    await syncDirectory(this.directory);
    return handle;
  }

  private pathOf(file: number): string {
    return join(this.directory, `${String(file).padStart(6, '0')}.slots`);
  }

  private diskFull(cause?: unknown): Refusal {
    const message = `The disk that holds ${this.directory} is full. Free some space or add a node.`;
    return new Refusal('storage_full', message, { cause });
  }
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

function zeroFrom(targets: Buffer[], offset: number): void {
  let skipped = 0;
  for (const target of targets) {
    target.fill(0, Math.min(target.length, Math.max(0, offset - skipped)));
    skipped += target.length;
  }
}
