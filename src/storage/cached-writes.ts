import type { FileHandle } from 'node:fs/promises';
import { loadAddon } from '../base/native/addon.ts';

export type WrittenRange = { handle: FileHandle; offset: number; length: number };

/** Peers and clients mostly read what has just arrived. */
const CACHED_BYTES_MAX = 384 * 2 ** 20;

/** Shorter writes stay cached: they are small files, or fill gaps. */
const RANGE_BYTES_MIN = 128 * 1024;

/**
 * Keeps only the latest bulk writes in the page cache. Otherwise a long upload would push out the indexes
 * and the files that people read. It would also need ever new pages, and on a virtual machine that hands
 * idle memory back to its host, a new page costs as much as all the rest of a chunk.
 */
export class CachedWrites {
  private readonly ranges: WrittenRange[] = [];
  private readonly addon = optionalAddon();
  private bytes = 0;

  constructor(private readonly bytesMax = CACHED_BYTES_MAX) {}

  /** The range must be synced, or the system keeps it. */
  add(range: WrittenRange): void {
    if (range.length < RANGE_BYTES_MIN) return;
    this.ranges.push(range);
    this.bytes += range.length;
    while (this.bytes > this.bytesMax) {
      const { handle, offset, length } = this.ranges.shift() as WrittenRange;
      this.bytes -= length;
      this.addon?.uncache(handle.fd, offset, length);
    }
  }
}

function optionalAddon(): ReturnType<typeof loadAddon> | null {
  try {
    return loadAddon();
  } catch {
    return null;
  }
}
