import { groupBy } from '../../../base/collections.ts';
import type { DigestName } from './algorithms.ts';
import { createDigest } from './algorithms.ts';
import { DigestJob } from './threads.ts';

/** Up to this size, handing a body to a thread costs the main thread more than its digests do. */
const INLINE_BYTES_MAX = 16 * 1024;
const BLOCK_BYTES = 256 * 1024;
/** Each body may have one block with the threads. It gets more only while all of them together have fewer than this. */
const BLOCKS_UNDER_WAY_MAX = 32;

/** Shared memory is freed only once every thread has collected it, so blocks are kept and used again. */
const spareBlocks: Buffer[] = [];
let blocksUnderWay = 0;

/** Computes digests of bytes on their way elsewhere, on other threads and with bounded memory. */
export class Digester {
  /** Filled once the source has ended. */
  readonly results = new Map<DigestName, Buffer>();
  private readonly names: DigestName[];
  private jobs: DigestJob[] = [];
  private block: Buffer | null = null;
  private filled = 0;
  private readonly underWay: Promise<unknown>[] = [];

  constructor(names: readonly DigestName[]) {
    this.names = [...new Set(names)];
  }

  async *watch(source: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    const start: Buffer[] = [];
    let size = 0;
    try {
      for await (const piece of source) {
        size += piece.length;
        start.push(piece);
        if (size > INLINE_BYTES_MAX) for (const bytes of start.splice(0)) await this.add(bytes);
        yield piece;
      }
      for (const [name, digest] of await (size > INLINE_BYTES_MAX ? this.endJobs() : this.inline(start)))
        this.results.set(name, digest);
    } finally {
      // After a failure, this lets the threads forget the jobs.
      await this.endJobs().catch(() => {});
    }
  }

  private inline(pieces: readonly Buffer[]): Promise<[DigestName, Buffer][]> {
    return Promise.all(
      this.names.map(async (name): Promise<[DigestName, Buffer]> => {
        const digest = await createDigest(name);
        for (const piece of pieces) digest.update(piece);
        return [name, digest.digest()];
      }),
    );
  }

  private async add(bytes: Buffer): Promise<void> {
    for (let offset = 0; offset < bytes.length; ) {
      this.block ??= spareBlocks.pop() ?? Buffer.from(new SharedArrayBuffer(BLOCK_BYTES));
      const copied = bytes.copy(this.block, this.filled, offset);
      offset += copied;
      this.filled += copied;
      if (this.filled < BLOCK_BYTES) continue;
      this.sendBlock();
      while (this.underWay.length > (blocksUnderWay < BLOCKS_UNDER_WAY_MAX ? BLOCKS_UNDER_WAY_MAX : 1))
        await this.underWay.shift();
    }
  }

  private sendBlock(): void {
    const { block, filled, names } = this;
    if (!block) return;
    [this.block, this.filled] = [null, 0];
    // MD5 is as slow as all the others together, so it gets a thread of its own.
    if (this.jobs.length === 0)
      this.jobs = [...groupBy(names, (name) => name === 'MD5').values()].map((some) => new DigestJob(some));
    blocksUnderWay++;
    const updates = this.jobs.map((job) => job.update(block.subarray(0, filled)));
    // A thread that has failed says so again when its job ends.
    this.underWay.push(
      Promise.allSettled(updates).then(() => {
        blocksUnderWay--;
        spareBlocks.push(block);
      }),
    );
  }

  private async endJobs(): Promise<[DigestName, Buffer][]> {
    this.sendBlock();
    return (await Promise.all(this.jobs.splice(0).map((job) => job.end()))).flat();
  }
}
