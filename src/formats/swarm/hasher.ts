import { useKeccak } from '../../base/bytes.ts';
import { loadAddon } from '../../base/native/addon.ts';
import { Refusal } from '../../base/refusal.ts';
import type { ChunkBody, Combine, Hasher } from './chunk.ts';
import { ADDRESS_BYTES, CHUNK_BYTES_MAX, SPAN_BYTES } from './chunk.ts';
import { useCipher } from './encryption.ts';

export type HasherChoice = 'auto' | Hasher['name'];

export async function loadHasher(choice: HasherChoice = 'auto'): Promise<Hasher> {
  const wasmHasher = async (): Promise<Hasher> => (await import('./wasm-hasher.ts')).wasmHasher();
  if (choice === 'wasm') return wasmHasher();
  try {
    return nativeHasher();
  } catch (cause) {
    if (choice === 'auto') return wasmHasher();
    const remedy = 'Install a C compiler and start again, or use --hasher auto.';
    throw new Refusal('bad_configuration', `The native hasher is not built. ${remedy}`, { cause });
  }
}

/** Uses the widest vectors that this CPU has, up to `lanesWanted`. It also speeds up all other Keccak. */
export function nativeHasher(lanesWanted: 2 | 4 | 8 = 8): Hasher {
  const addon = loadAddon();
  useKeccak(addon.keccak256);
  useCipher(addon.crypt);
  const lanes = Math.min(lanesWanted, addon.lanesMax);
  return {
    name: 'native',
    lanes,
    combine: nativeCombine(),
    async hash(bodies) {
      const { spans, payloads } = apart(bodies);
      const addresses = Buffer.allocUnsafe(bodies.length * ADDRESS_BYTES);
      await addon.hash(payloads, spans, addresses, lanes);
      return bodies.map(({ span, payload }, index) => {
        const start = index * ADDRESS_BYTES;
        return { span, payload, address: addresses.subarray(start, start + ADDRESS_BYTES) };
      });
    },
  };
}

/** Uses the widest vectors that this CPU has, up to `vectorBytesWanted`. With 1 it uses plain C. */
export function nativeCombine(vectorBytesWanted: 1 | 16 | 32 = 32): Combine | undefined {
  const addon = loadAddon();
  if (!addon.vectorBytesMax) return undefined;
  const vectorBytes = Math.min(vectorBytesWanted, addon.vectorBytesMax);
  return async (weights, bodies) => {
    const { spans, payloads } = apart(bodies);
    const sums = Buffer.allocUnsafe((weights.length / bodies.length) * CHUNK_BYTES_MAX);
    await addon.combine(payloads, spans, weights, sums, vectorBytes);
    return sums;
  };
}

/** The addon takes all spans in one buffer. */
function apart(bodies: readonly ChunkBody[]): { spans: Buffer; payloads: Buffer[] } {
  const spans = Buffer.allocUnsafe(bodies.length * SPAN_BYTES);
  const spanView = new DataView(spans.buffer, spans.byteOffset, spans.length);
  const payloads = bodies.map(({ span, payload }, index) => {
    spanView.setBigUint64(index * SPAN_BYTES, span, true);
    return payload;
  });
  return { spans, payloads };
}
