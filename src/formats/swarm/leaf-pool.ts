import { PAYLOAD_BYTES_MAX } from './chunk.ts';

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
