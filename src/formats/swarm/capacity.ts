import { BUCKET_DEPTH, bucketCapacity } from './stamp.ts';

export const DEPTH_MIN = BUCKET_DEPTH + 1;
/** A position in a bucket is a uint32, and so is the count of a full bucket. */
export const DEPTH_MAX = BUCKET_DEPTH + 31;

const BUCKETS = 2 ** BUCKET_DEPTH;
const OVERFLOW_RISK = 0.001;

/**
 * How many more chunks fit, with 99.9% certainty, before some bucket overflows. Addresses are random,
 * so this is far below 2^depth for a shallow batch. It takes every bucket to be as full as the fullest.
 */
export function chunksThatFit(depth: number, fullestBucket = 0): number {
  const room = bucketCapacity(depth) - fullestBucket;
  let fits = Math.max(0, room);
  let overflows = fits * BUCKETS + 1;
  while (overflows - fits > 1) {
    const chunks = Math.floor((fits + overflows) / 2);
    if (BUCKETS * poissonTail(chunks / BUCKETS, room + 1) <= OVERFLOW_RISK) fits = chunks;
    else overflows = chunks;
  }
  return fits;
}

export function depthThatFits(chunks: number): number {
  let depth = DEPTH_MIN;
  while (depth < DEPTH_MAX && chunksThatFit(depth) < chunks) depth++;
  return depth;
}

/** An upper bound on P(X ≥ count): Stirling's bound on the first term, times a geometric series. */
function poissonTail(mean: number, count: number): number {
  const logTerm = count - mean + count * Math.log(mean / count) - Math.log(2 * Math.PI * count) / 2;
  return Math.exp(logTerm) / (1 - mean / (count + 1));
}

export const DEFAULT_BATCH_BYTES = 2 ** 30;
export const DEFAULT_DURATION_MS = 365 * 86_400_000;
