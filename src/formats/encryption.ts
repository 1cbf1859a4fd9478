import { EMPTY, keccak256 } from './bytes.ts';
import { type ChunkBody, PAYLOAD_BYTES_MAX, serializeChunkBody } from './chunk.ts';

// Bee's chunk encryption: each 32-byte segment is XORed with Keccak-256(Keccak-256(key | counter)).

const SEGMENT_BYTES = 32;
/** The span's counter comes after those of a chunk's 64 encrypted references. */
const SPAN_COUNTER = PAYLOAD_BYTES_MAX / 64;

type Keystream = (key: Buffer, firstCounter: number, stream: Buffer) => void;

let fillKeystream: Keystream = (key, firstCounter, stream) => {
  const seed = Buffer.concat([key], key.length + 4);
  for (let offset = 0; offset < stream.length; offset += SEGMENT_BYTES) {
    seed.writeUInt32LE(firstCounter + offset / SEGMENT_BYTES, key.length);
    keccak256(keccak256(seed)).copy(stream, offset);
  }
};

/** Lets the native hasher put its own in place. */
export function useKeystream(faster: Keystream): void {
  fillKeystream = faster;
}

/** It is its own inverse. */
export function applyKeystream(bytes: Buffer, key: Buffer, firstCounter: number): Buffer {
  const stream = Buffer.allocUnsafe(Math.ceil(bytes.length / SEGMENT_BYTES) * SEGMENT_BYTES);
  fillKeystream(key, firstCounter, stream);
  for (let index = 0; index < bytes.length; index++)
    stream[index] = (stream[index] as number) ^ (bytes[index] as number);
  return stream.subarray(0, bytes.length);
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
