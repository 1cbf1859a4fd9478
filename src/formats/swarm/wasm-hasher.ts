import { createKeccak } from 'hash-wasm';
import type { Hasher } from './chunk.ts';
import { type Chunk, type ChunkBody, PAYLOAD_BYTES_MAX, SPAN_BYTES } from './chunk.ts';

const WASM_CHUNKS_PER_TURN = 32;

/** Needs no compiler, and runs in browsers too. */
export async function wasmHasher(): Promise<Hasher> {
  const keccak = await createKeccak(256);
  const digest = (bytes: Uint8Array): Uint8Array => keccak.init().update(bytes).digest('binary');
  // The span sits just before the tree, so the last hash reads both in place.
  const scratch = Buffer.alloc(SPAN_BYTES + PAYLOAD_BYTES_MAX);
  const tree = scratch.subarray(SPAN_BYTES);
  const pairs = Array.from({ length: 64 }, (_, pair) => tree.subarray(pair * 64, pair * 64 + 64));

  function addressOf({ span, payload }: ChunkBody): Buffer {
    scratch.writeBigUInt64LE(span);
    tree.fill(0, payload.length).set(payload);
    for (let width = pairs.length; width >= 1; width /= 2) {
      for (const [index, pair] of pairs.slice(0, width).entries()) tree.set(digest(pair), index * 32);
    }
    return Buffer.from(digest(scratch.subarray(0, SPAN_BYTES + 32)));
  }

  return {
    name: 'wasm',
    lanes: 1,
    async hash(bodies) {
      const chunks: Chunk[] = [];
      for (const { span, payload } of bodies) {
        chunks.push({ span, payload, address: addressOf({ span, payload }) });
        if (chunks.length % WASM_CHUNKS_PER_TURN === 0)
          await new Promise((resume) => (globalThis.setImmediate ?? setTimeout)(resume));
      }
      return chunks;
    },
  };
}
