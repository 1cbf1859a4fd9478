import { EMPTY, keccak256 } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import { type ChunkBody, PAYLOAD_BYTES_MAX, serializeChunkBody } from './chunk.ts';

// Bee's chunk encryption: each 32-byte segment is XORed with Keccak-256(Keccak-256(key | counter)).

const SEGMENT_BYTES = 32;
/** The span's counter comes after those of the payload. */
const SPAN_COUNTER = PAYLOAD_BYTES_MAX / SEGMENT_BYTES;

type Cipher = (key: Buffer, firstCounter: number, input: Buffer, output: Buffer) => void;

export const portableCipher: Cipher = (key, firstCounter, input, output) => {
  const seed = Buffer.concat([key], key.length + 4);
  for (let start = 0; start < input.length; start += SEGMENT_BYTES) {
    seed.writeUInt32LE(firstCounter + start / SEGMENT_BYTES, key.length);
    const mask = keccak256(keccak256(seed));
    output.set(
      input.subarray(start, start + SEGMENT_BYTES).map((byte, index) => byte ^ at(mask, index)),
      start,
    );
  }
};

let cipher = portableCipher;

/** Lets the native hasher put its own in place. */
export function useCipher(faster: Cipher): void {
  cipher = faster;
}

/** It is its own inverse. */
function applyKeystream(bytes: Buffer, key: Buffer, firstCounter: number): Buffer {
  const output = Buffer.allocUnsafe(bytes.length);
  cipher(key, firstCounter, bytes, output);
  return output;
}

function cryptSpan(span: bigint, key: Buffer): bigint {
  return applyKeystream(serializeChunkBody({ span, payload: EMPTY }), key, SPAN_COUNTER).readBigUInt64LE();
}

/** The payload is padded with noise, so that every chunk has the same size. */
export function encryptChunk({ span, payload }: ChunkBody, key: Buffer): ChunkBody {
  const noise = crypto.getRandomValues(new Uint8Array(PAYLOAD_BYTES_MAX - payload.length));
  const encrypted = applyKeystream(payload, key, 0);
  return {
    span: cryptSpan(span, key),
    payload: noise.length > 0 ? Buffer.concat([encrypted, noise]) : encrypted,
  };
}

/** With its padding, which only the span can tell from the content. */
export function decryptChunk({ span, payload }: ChunkBody, key: Buffer): ChunkBody {
  return {
    span: cryptSpan(span, key),
    payload: applyKeystream(
      payload.length < PAYLOAD_BYTES_MAX ? Buffer.concat([payload], PAYLOAD_BYTES_MAX) : payload,
      key,
      0,
    ),
  };
}
