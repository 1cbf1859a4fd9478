import { createRequire } from 'node:module';
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { createKeccak } from 'hash-wasm';
import { Refusal } from '../refusal.ts';
import { useKeccak } from './bytes.ts';
import { ADDRESS_BYTES, type Chunk, type ChunkBody, PAYLOAD_BYTES_MAX, SPAN_BYTES } from './chunk.ts';

/** Gives chunk bodies their addresses: Keccak-256 of the span and the payload's binary Merkle root. */
export interface Hasher {
  readonly name: 'native' | 'wasm';
  /** Hashes computed at once. */
  readonly lanes: number;
  hash(bodies: readonly ChunkBody[]): Promise<Chunk[]>;
}

export type HasherChoice = 'auto' | Hasher['name'];

type Addon = {
  lanesMax: number;
  hash(payloads: Buffer[], spans: Buffer, addresses: Buffer, lanes: number): Promise<void> | undefined;
  keccak256(message: Uint8Array, digest: Buffer): void;
};

const WASM_CHUNKS_PER_TURN = 32;

export async function loadHasher(choice: HasherChoice = 'auto'): Promise<Hasher> {
  if (choice === 'wasm') return wasmHasher();
  try {
    return nativeHasher();
  } catch (cause) {
    if (choice === 'auto') return wasmHasher();
    const remedy = 'Install a C compiler and run "npm run build", or use --hasher auto.';
    throw new Refusal('bad_configuration', `The native hasher is not built. ${remedy}`, { cause });
  }
}

/** Uses the widest vectors that this CPU has, up to `lanesWanted`. It also speeds up all other Keccak. */
export function nativeHasher(lanesWanted: 2 | 4 | 8 = 8): Hasher {
  const addon: Addon = createRequire(import.meta.url)('../../build/bmt.node');
  useKeccak(addon.keccak256);
  const lanes = Math.min(lanesWanted, addon.lanesMax);
  return {
    name: 'native',
    lanes,
    async hash(bodies) {
      const spans = Buffer.allocUnsafe(bodies.length * SPAN_BYTES);
      const spanView = new DataView(spans.buffer, spans.byteOffset, spans.length);
      const addresses = Buffer.allocUnsafe(bodies.length * ADDRESS_BYTES);
      const payloads = bodies.map(({ span, payload }, index) => {
        spanView.setBigUint64(index * SPAN_BYTES, span, true);
        return payload;
      });
      await addon.hash(payloads, spans, addresses, lanes);
      return bodies.map(({ span, payload }, index) => {
        const start = index * ADDRESS_BYTES;
        return { span, payload, address: addresses.subarray(start, start + ADDRESS_BYTES) };
      });
    },
  };
}

async function wasmHasher(): Promise<Hasher> {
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
        if (chunks.length % WASM_CHUNKS_PER_TURN === 0) await yieldToEventLoop();
      }
      return chunks;
    },
  };
}
