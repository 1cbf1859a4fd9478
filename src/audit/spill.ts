import { appendFileSync, createReadStream, readFileSync, statSync } from 'node:fs';
import { unlink } from 'node:fs/promises';
import { at } from '../base/collections.ts';
import { diskFailure } from '../storage/disk-errors.ts';

const BUFFER_BYTES = 32 * 1024;
const GROUP_BYTES_MAX = 8 * 1024 * 1024;
/** Addresses that agree this far are the same, and no further split would part them. */
const SPLIT_BYTES_MAX = 16;

/** Fixed-width records on disk, which come back grouped by how they begin. Memory does not grow with them. */
export class Spill {
  private readonly buffers: { bytes: Buffer; used: number }[] = [];
  private readonly written = new Set<number>();

  /** `depth` is which byte of a record chooses its file. */
  constructor(
    private readonly stem: string,
    private readonly recordBytes: number,
    private readonly depth = 0,
  ) {}

  add(record: Buffer): void {
    const part = record[this.depth] as number;
    this.buffers[part] ??= { bytes: Buffer.allocUnsafe(BUFFER_BYTES), used: 0 };
    const buffer = this.buffers[part];
    if (buffer.used + record.length > BUFFER_BYTES) this.flush(part);
    buffer.bytes.set(record, buffer.used);
    buffer.used += record.length;
  }

  /** Records with the same first 16 bytes come in one group, in the order in which they were added. */
  async *groups(): AsyncGenerator<Buffer> {
    for (const [part, buffer] of this.buffers.entries()) {
      if (!buffer) continue;
      if (!this.written.has(part)) {
        yield buffer.bytes.subarray(0, buffer.used);
        continue;
      }
      this.flush(part);
      const path = `${this.stem}-${part}`;
      const isSmall = statSync(path).size <= GROUP_BYTES_MAX || this.depth + 1 >= SPLIT_BYTES_MAX;
      const content = isSmall ? readFileSync(path) : await this.split(path);
      // It goes while its records are worked on. If it cannot, it goes with its folder.
      const removal = unlink(path).catch(() => {});
      if (content instanceof Spill) yield* content.groups();
      else yield content;
      await removal;
    }
  }

  private async split(path: string): Promise<Spill> {
    const finer = new Spill(path, this.recordBytes, this.depth + 1);
    for await (const piece of createReadStream(path, { highWaterMark: this.recordBytes * 4096 })) {
      for (let offset = 0; offset < piece.length; offset += this.recordBytes)
        finer.add(piece.subarray(offset, offset + this.recordBytes));
    }
    return finer;
  }

  private flush(part: number): void {
    const buffer = at(this.buffers, part);
    try {
      appendFileSync(`${this.stem}-${part}`, buffer.bytes.subarray(0, buffer.used));
    } catch (cause) {
      throw diskFailure(this.stem, cause, 'Free some space, or name another folder in TMPDIR.');
    }
    this.written.add(part);
    buffer.used = 0;
  }
}
