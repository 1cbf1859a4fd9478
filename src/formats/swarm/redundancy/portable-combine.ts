import { at } from '../../../base/collections.ts';
import { nextTurn } from '../../../base/native/platform.ts';
import { CHUNK_BYTES_MAX, type ChunkBody, type Combine, SPAN_BYTES } from '../chunk.ts';
import { doubled } from './field.ts';

/** One 32-bit word holds a byte of each of four sums, so one look-up does four multiplications. */
const ROWS_AT_ONCE = 4;

let latest: Promise<unknown> = Promise.resolve();

/** Needs no compiler, and runs in browsers too. Calls take a turn of the event loop each, to leave it free. */
export const portableCombine: Combine = (weights, bodies) => {
  const combining = latest.then(nextTurn).then(() => combine(weights, bodies));
  // The queue must keep neither the sums nor a failure.
  latest = combining.then(ignore, ignore);
  return combining;
};

function ignore(): void {}

function combine(weights: Buffer, bodies: readonly ChunkBody[]): Buffer {
  const shards = bodies.map(shardOf);
  const rows = weights.length / shards.length;
  const sums = Buffer.allocUnsafe(rows * CHUNK_BYTES_MAX);
  const [packed, products] = [new Int32Array(CHUNK_BYTES_MAX), new Int32Array(256)];
  for (let first = 0; first < rows; first += ROWS_AT_ONCE) {
    const some = Array.from({ length: Math.min(ROWS_AT_ONCE, rows - first) }, (_, lane) => first + lane);
    packed.fill(0);
    for (const [column, shard] of shards.entries()) {
      const factors = some.map((row) => at(weights, row * shards.length + column));
      fillProducts(products, factors);
      addProducts(packed, products, shard);
    }
    for (const [lane, row] of some.entries()) unpack(packed, lane, sums.subarray(row * CHUNK_BYTES_MAX));
  }
  return sums;
}

function shardOf({ span, payload }: ChunkBody): DataView {
  const shard = new DataView(new ArrayBuffer(CHUNK_BYTES_MAX));
  shard.setBigUint64(0, span, true);
  new Uint8Array(shard.buffer).set(payload, SPAN_BYTES);
  return shard;
}

/** A byte's product is the XOR of the products of its bits, so each bit doubles the table. */
function fillProducts(products: Int32Array, factors: number[]): void {
  for (let bit = 1, scaled = factors; bit < products.length; bit *= 2, scaled = scaled.map(doubled)) {
    const word = scaled.reduce((lanes, factor, lane) => lanes | (factor << (8 * lane)), 0);
    for (let lower = 0; lower < bit; lower++) products[bit + lower] = (products[lower] as number) ^ word;
  }
}

/** Four bytes a round spare most of the loop's own checks. */
function addProducts(packed: Int32Array, products: Int32Array, shard: DataView): void {
  for (let index = 0; index < CHUNK_BYTES_MAX; index += 4) {
    const bytes = shard.getInt32(index, true);
    packed[index] = (packed[index] as number) ^ (products[bytes & 0xff] as number);
    packed[index + 1] = (packed[index + 1] as number) ^ (products[(bytes >> 8) & 0xff] as number);
    packed[index + 2] = (packed[index + 2] as number) ^ (products[(bytes >> 16) & 0xff] as number);
    packed[index + 3] = (packed[index + 3] as number) ^ (products[bytes >>> 24] as number);
  }
}

function unpack(packed: Int32Array, lane: number, sum: Buffer): void {
  for (let index = 0; index < packed.length; index++) sum[index] = (packed[index] as number) >> (8 * lane);
}
