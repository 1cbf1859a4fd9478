import { asBuffer, type ByteSource, EMPTY } from '../../base/bytes.ts';
import { type ChunkBody, FULL_SPAN, PAYLOAD_BYTES_MAX } from './chunk.ts';

export const BLOCK_LEAVES = 64;
const SPARE_BLOCKS_MAX = 192;

/** Room for the payloads of some full leaves. */
export type LeafBlock = readonly Buffer[];

/**
 * Memory that long uploads use again and again. If their leaves were views of the socket's buffers, those
 * would live long enough to cost a full garbage collection for every 64 MiB.
 */
export class LeafPool {
  private readonly spare: LeafBlock[] = [];

  take(): LeafBlock {
    return this.spare.pop() ?? newBlock();
  }

  /** Nothing may read them afterwards. When in doubt, leave them to the garbage collector. */
  giveBack(blocks: readonly LeafBlock[]): void {
    this.spare.push(...blocks.slice(0, SPARE_BLOCKS_MAX - this.spare.length));
  }
}

function newBlock(): LeafBlock {
  const bytes = Buffer.allocUnsafeSlow(BLOCK_LEAVES * PAYLOAD_BYTES_MAX);
  return Array.from({ length: BLOCK_LEAVES }, (_, index) =>
    bytes.subarray(index * PAYLOAD_BYTES_MAX, (index + 1) * PAYLOAD_BYTES_MAX),
  );
}

/** Only the last has the file's `size`. */
export type LeafWindow = { leaves: ChunkBody[]; blocks: LeafBlock[] | undefined; size?: number };

/** Cuts a byte stream into a file's leaves. After the first window they are copied into the pool. */
export async function* cutLeaves(
  source: ByteSource,
  leavesPerWindow: () => number,
  pool: LeafPool | undefined,
): AsyncGenerator<LeafWindow> {
  const cutter = new LeafCutter(pool);
  for await (const piece of source) {
    let uncut = cutter.fill(asBuffer(piece), leavesPerWindow());
    for (; uncut; uncut = cutter.fill(uncut, leavesPerWindow())) yield cutter.takeWindow();
  }
  yield cutter.lastWindow();
}

/** The loop over leaves stays out of the generator, which V8 would compile anew for each upload. */
class LeafCutter {
  private leaves: ChunkBody[] = [];
  private blocks: LeafBlock[] | undefined;
  private rest = EMPTY;
  private size = 0;

  constructor(private readonly pool: LeafPool | undefined) {}

  /** Returns what is left if the window has no room for another full leaf. */
  fill(bytes: Buffer, leavesMax: number): Buffer | null {
    const { leaves, blocks, pool } = this;
    let offset = 0;
    while (this.rest.length + bytes.length - offset >= PAYLOAD_BYTES_MAX) {
      if (leaves.length >= leavesMax) return bytes.subarray(offset);
      const head = bytes.subarray(offset, offset + PAYLOAD_BYTES_MAX - this.rest.length);
      if (pool && leaves.length % BLOCK_LEAVES === 0) blocks?.push(pool.take());
      const room = blocks?.at(-1)?.[leaves.length % BLOCK_LEAVES];
      leaves.push({ span: FULL_SPAN, payload: joined(this.rest, head, room) });
      offset += head.length;
      this.rest = EMPTY;
    }
    this.rest = joined(this.rest, bytes.subarray(offset), undefined);
    return null;
  }

  takeWindow(): LeafWindow {
    const { leaves, blocks } = this;
    this.size += leaves.length * PAYLOAD_BYTES_MAX;
    [this.leaves, this.blocks] = [[], this.pool && []];
    return { leaves, blocks };
  }

  lastWindow(): LeafWindow {
    const { leaves, blocks } = this.takeWindow();
    const { rest, size } = this;
    if (rest.length > 0 || size === 0) leaves.push({ span: BigInt(rest.length), payload: rest });
    return { leaves, blocks, size: size + rest.length };
  }
}

function joined(start: Buffer, end: Buffer, room: Buffer | undefined): Buffer {
  if (!room) return start.length === 0 ? end : Buffer.concat([start, end]);
  if (start.length > 0) room.set(start);
  room.set(end, start.length);
  return room;
}
