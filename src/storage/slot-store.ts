import { existsSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { EMPTY } from '../base/bytes.ts';
import { at, slices } from '../base/collections.ts';
import { Refusal } from '../base/refusal.ts';
import { changingFiles } from './disk-errors.ts';
import { makeDirectory, writeDurably } from './durable-file.ts';
import { SLOT_BYTES, SlotFiles } from './slot-files.ts';
import { pageOf, SlotMap, type SlotPages } from './slot-map.ts';
import { isBlank } from './unrecorded-slots.ts';

/** Shorter runs of free slots are only reused: a hole apiece would shred the files' extents. */
const HOLE_SLOTS_MIN = 16;
const DISK_CHECK_MS = 1000;
const SLOTS_PER_WIPE = 1024;

/** Slot files with their free space. What is taken but never recorded is free again after a restart. */
export class SlotStore {
  private diskCheck = { at: Number.NEGATIVE_INFINITY, freeBytes: 0 };
  private isLossUnmarked = false;
  /** The pages whose free slots may still have the bytes of their last chunks. */
  private readonly unwipedPages: Set<number>;

  private constructor(
    private readonly lossMarker: string,
    private readonly files: SlotFiles,
    private readonly map: SlotMap,
    private readonly freeDiskBytesMin: number,
  ) {
    this.unwipedPages = new Set(map.pagesWithRoom);
  }

  /** With `reclaim`, `recorded` must name every slot in use: the rest goes back to the file system. */
  static async open(
    directory: string,
    recorded: SlotPages,
    { freeDiskBytesMin, reclaim }: { freeDiskBytesMin: number; reclaim: boolean },
  ): Promise<SlotStore> {
    const files = await SlotFiles.open(directory);
    const map = await SlotMap.load(recorded, (slot) => files.expect(slot));
    // The caller vouches that the node's log is whole, and the log names none of the slots that go here.
    if (reclaim) await changingFiles(directory, () => files.truncate(map.loadedEnd));
    for (const slots of reclaim ? map.freeSlots() : []) {
      await files.punchHoles(
        slots.filter((slot) => slot < map.loadedEnd),
        HOLE_SLOTS_MIN,
      );
    }
    const store = new SlotStore(join(directory, 'needs-scrub'), files, map, freeDiskBytesMin);
    await store.hasLoss();
    return store;
  }

  /** Writes and syncs each payload into a free slot. */
  async put(payloads: readonly Buffer[]): Promise<number[]> {
    await this.spendDisk(payloads.length * SLOT_BYTES);
    const slots = this.map.take(payloads.length);
    try {
      await this.files.write(slots, payloads);
      return slots;
    } catch (error) {
      await this.free(slots);
      throw error;
    }
  }

  /** Puts payloads back into slots that are on record as theirs. */
  refill(slots: readonly number[], payloads: readonly Buffer[]): Promise<void> {
    return this.files.write(slots, payloads);
  }

  read(slots: readonly number[]): Promise<Buffer[]> {
    return this.files.read(slots);
  }

  /** The node's log must have freed these slots, or be certain never to name them. */
  async free(slots: readonly number[], { overwrite = false } = {}): Promise<void> {
    const ascending = slots.toSorted((one, other) => one - other);
    // If this fails, `wipeFreeSlots` tries again and reports it.
    if (overwrite) await this.overwrite(ascending).catch(() => {});
    // The hole comes first, or it could hit the next owner's bytes.
    await this.files.punchHoles(ascending, HOLE_SLOTS_MIN).catch(() => {});
    this.map.free(ascending);
    for (const slot of ascending) this.unwipedPages.add(pageOf(slot));
  }

  /**
   * Overwrites every free slot that still has bytes. A chunk that was stored twice or deleted earlier has left
   * copies in such slots, and nothing records where.
   */
  async wipeFreeSlots(): Promise<void> {
    const pages = [...this.unwipedPages];
    const end = await changingFiles(dirname(this.lossMarker), () => this.files.end());
    for (const page of pages) {
      this.unwipedPages.delete(page);
      // They are taken meanwhile, so that no new chunk lands in one.
      const slots = this.map.takePage(page);
      try {
        for (const some of slices(
          slots.filter((slot) => slot < end),
          SLOTS_PER_WIPE,
        )) {
          const contents = await changingFiles(dirname(this.lossMarker), () => this.files.read(some));
          await this.overwrite(some.filter((_, index) => !isBlank(at(contents, index))));
        }
      } catch (error) {
        this.unwipedPages.add(page);
        throw error;
      } finally {
        this.map.free(slots);
      }
    }
  }

  /** Whether files went missing since `lossAssessed`. A marker file remembers it across restarts. */
  async hasLoss(): Promise<boolean> {
    if (await this.files.detectLoss()) this.isLossUnmarked = true;
    if (this.isLossUnmarked) {
      await makeDirectory(dirname(this.lossMarker));
      await writeDurably(this.lossMarker, '');
      this.isLossUnmarked = false;
    }
    return existsSync(this.lossMarker);
  }

  /** Call it once the node's log names every chunk that was lost. */
  lossAssessed(): Promise<void> {
    return rm(this.lossMarker, { force: true });
  }

  close(): Promise<void> {
    return this.files.close();
  }

  private overwrite(slots: readonly number[]): Promise<void> {
    return this.files.write(
      slots,
      slots.map(() => EMPTY),
    );
  }

  /** Logs and indexes need room to record evictions, so chunks never take the last of the disk. */
  private async spendDisk(bytes: number): Promise<void> {
    const fits = (): boolean => this.diskCheck.freeBytes - bytes >= this.freeDiskBytesMin;
    if (!fits() || performance.now() - this.diskCheck.at > DISK_CHECK_MS) {
      this.diskCheck = { at: performance.now(), freeBytes: await this.files.freeDiskBytes() };
    }
    if (!fits()) {
      const mebibytes = (count: number): string => `${Math.floor(count / 2 ** 20)} MiB`;
      throw new Refusal(
        'storage_full',
        `The disk is full: ${mebibytes(this.diskCheck.freeBytes)} are free, and this write would go into the ` +
          `${mebibytes(this.freeDiskBytesMin)} that --min-free-disk keeps back. Free some space or add a node.`,
      );
    }
    this.diskCheck.freeBytes -= bytes;
  }
}
