import { keccak256, word } from '../../base/bytes.ts';
import { ethereumMessageDigest, recoverSigner, SIGNATURE_BYTES } from '../keys/identity.ts';
import { type ChunkBody, parseChunkBody, serializeChunkBody } from './chunk.ts';

// Swarm's single-owner chunk: an ordinary chunk, wrapped with an identifier and its owner's signature.

const IDENTIFIER_BYTES = 32;
export const SEAL_BYTES = IDENTIFIER_BYTES + SIGNATURE_BYTES;

export type Seal = { identifier: Buffer; signature: Buffer };
/** `wrapped` is the address of the ordinary chunk. */
export type OwnerChunk = Seal & { wrapped: Buffer };

export function ownerChunkAddress(identifier: Buffer, owner: Buffer): Buffer {
  return keccak256(identifier, owner);
}

/** The address that the signature gives it, or null if that is no signature. */
export function addressOfSealed({ identifier, signature, wrapped }: OwnerChunk): Buffer | null {
  const owner = recoverSigner(ethereumMessageDigest(keccak256(identifier, wrapped)), signature);
  return owner && ownerChunkAddress(identifier, owner);
}

export function parseOwnerChunk(bytes: Buffer): { seal: Seal; body: ChunkBody } {
  return {
    seal: {
      identifier: bytes.subarray(0, IDENTIFIER_BYTES),
      signature: bytes.subarray(IDENTIFIER_BYTES, SEAL_BYTES),
    },
    body: parseChunkBody(bytes.subarray(SEAL_BYTES)),
  };
}

export function serializeOwnerChunk({ identifier, signature }: Seal, body: ChunkBody): Buffer {
  return Buffer.concat([identifier, signature, serializeChunkBody(body)]);
}

export function feedIndexBytes(index: number): Buffer {
  return word(index).subarray(-8);
}

/** Where update `index` of a sequence feed stands. */
export function feedUpdateAddress({ owner, topic }: { owner: Buffer; topic: Buffer }, index: number): Buffer {
  return ownerChunkAddress(keccak256(topic, feedIndexBytes(index)), owner);
}
