import fc from 'fast-check';
import { expect, test } from 'vitest';
import { cheapestPayment, suitableBatch } from '../../src/client/batch-choice.ts';

const DAY_BLOCKS = 17_280;
const BLOCK_MS = 5000;
const chain = { block: 1e9, blockTimeMs: BLOCK_MS, minimumValidityBlocks: DAY_BLOCKS, currentPrice: '1' };
const batchOf = ({ blocks, age = 0, ...more }) => ({
  usable: blocks > 0,
  immutableFlag: true,
  remainingChunks: 1e6,
  depth: 22,
  batchTTL: (blocks * BLOCK_MS) / 1000,
  blockNumber: chain.block - age,
  ...more,
});

/** The batch that pays, and the blocks that it has left once it is paid for. */
function choose(batches, durationMs) {
  const need = { bytes: 10_000, durationMs };
  const found = suitableBatch(batches, need, chain);
  const { batch, amountPerChunk } = found
    ? { batch: found, amountPerChunk: 0n }
    : cheapestPayment(batches, need, chain);
  return { batch, blocks: ((batch?.batchTTL ?? 0) * 1000) / BLOCK_MS + Number(amountPerChunk) };
}

test('a file gets a batch that has room and lasts its duration, and about twice that at most', () => {
  const share = fc.integer({ min: 0, max: 300 }).map((percent) => percent / 100);
  const shape = fc.record({
    left: share,
    age: share,
    immutableFlag: fc.boolean(),
    remainingChunks: fc.constantFrom(0, 3, 1e6),
  });
  fc.assert(
    fc.property(fc.integer({ min: 1, max: 4000 * 24 }), fc.array(shape), (hours, shapes) => {
      const asked = hours * 720;
      const batches = shapes.map(({ left, age, ...more }) =>
        batchOf({ blocks: Math.round(left * asked), age: Math.round(age * asked), ...more }),
      );
      const { batch = batchOf({ blocks: 1 }), blocks } = choose(batches, asked * BLOCK_MS);
      expect(batch).toMatchObject({ usable: true, immutableFlag: true, remainingChunks: 1e6 });
      // The current block may be nearly over.
      expect(blocks - 1).toBeGreaterThanOrEqual(asked);
      expect(blocks).toBeLessThanOrEqual(2 * Math.max(asked, DAY_BLOCKS) + 10);
    }),
    { numRuns: 200 },
  );
});

test.each([1 / 24, 30])('hourly files for %f days share batches, whose lives stay short', (days) => {
  const life = Math.max(days, 1) * DAY_BLOCKS;
  const bought = [];
  for (let now = 0; now < 3 * life; now += 720) {
    const batches = bought.map(({ start, end }) =>
      batchOf({ blocks: Math.max(0, end - now), age: now - start }),
    );
    const { batch, blocks } = choose(batches, days * DAY_BLOCKS * BLOCK_MS);
    if (batch) bought[batches.indexOf(batch)].end = now + blocks;
    else bought.push({ start: now, end: now + blocks });
  }
  expect(bought.length).toBeLessThanOrEqual(7);
  expect(Math.max(...bought.map(({ start, end }) => end - start))).toBeLessThan(1.6 * life);
});
