import { keccak_256 } from '@noble/hashes/sha3.js';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { keccak256 } from '../../src/base/bytes.ts';
import { loadHasher, nativeHasher } from '../../src/formats/swarm/hasher.ts';
import { hex, plainAddress, seededBytes } from '../support/data.js';

const body = fc
  .record({
    span: fc.bigInt(0n, 2n ** 64n - 1n),
    length: fc.oneof(fc.constantFrom(0, 1, 32, 4095, 4096), fc.nat(4096)),
    seed: fc.nat(),
  })
  // An odd offset, as views of a socket's buffers have.
  .map(({ span, length, seed }) => ({ span, payload: seededBytes(length + 3, seed).subarray(3) }));

async function expectPlainAddresses(hasher) {
  const property = fc.asyncProperty(fc.array(body, { maxLength: 35, size: 'max' }), async (bodies) => {
    const chunks = await hasher.hash(bodies);
    expect(chunks.map(({ address }) => hex(address))).toEqual(
      bodies.map(({ span, payload }) => hex(plainAddress(span, payload))),
    );
  });
  await fc.assert(property, { numRuns: 15 });
}

test('the WebAssembly hasher agrees with a plain implementation', async () => {
  await expectPlainAddresses(await loadHasher('wasm'));
});

// Without a C compiler there is no native hasher. CI must have one.
describe.runIf(process.env.CI || (await loadHasher()).name === 'native')('the native hasher', () => {
  test.each([2, 4, 8])('agrees with a plain implementation on up to %i lanes', async (lanes) => {
    await expectPlainAddresses(nativeHasher(lanes));
  });

  test('has a Keccak-256 for any length that agrees with noble', () => {
    nativeHasher();
    for (const length of [0, 1, 64, 134, 135, 136, 137, 271, 272, 273, 5000]) {
      const message = new Uint8Array(seededBytes(length + 1, length)).subarray(1);
      expect(hex(keccak256(message))).toBe(hex(keccak_256(message)));
    }
  });

  test('refuses a payload that would overrun its buffer', async () => {
    await expect(nativeHasher().hash([{ span: 1n, payload: Buffer.alloc(4097) }])).rejects.toThrow(
      RangeError,
    );
  });
});
