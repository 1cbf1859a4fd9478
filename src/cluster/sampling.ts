import { setImmediate } from 'node:timers/promises';
import type { Chunk } from '../formats/swarm/chunk.ts';
import { type SampleItem, sampledWith } from '../formats/swarm/incentives/sample.ts';

/** The hashing runs on the main thread, so requests get their turn after each chunk. */
export async function extendSample(
  sample: SampleItem[],
  chunks: readonly Chunk[],
  anchor: Buffer,
): Promise<SampleItem[]> {
  let extended = sample;
  for (const chunk of chunks) {
    extended = sampledWith(extended, chunk, anchor);
    await setImmediate();
  }
  return extended;
}
