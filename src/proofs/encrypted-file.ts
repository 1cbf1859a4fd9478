import { mapKey } from '../base/bytes.ts';
import { at, collect, slices } from '../base/collections.ts';
import type { Chunk, ChunkBody, Hasher } from '../formats/swarm/chunk.ts';
import { ADDRESS_BYTES, addressIn, PAYLOAD_BYTES_MAX } from '../formats/swarm/chunk.ts';
import { decryptChunk, encryptChunk } from '../formats/swarm/encryption.ts';
import type { FetchChunks } from '../formats/swarm/joiner.ts';
import { childSizeOf } from '../formats/swarm/joiner.ts';
import { badProof } from '../log/entry-excerpt.ts';
import type { ByteRange, Content } from './file-range.ts';
import { bytesOf } from './file-range.ts';
import { ENCRYPTED_CHUNKS_MAX } from './receipt-format.ts';

// An encrypted file's keys are random and stand in its inner chunks, and its last leaf is padded with noise.
// Given those chunks and the root's key, every other leaf follows from the plaintext.

const REFERENCE_BYTES = 2 * ADDRESS_BYTES;
const LEAVES_AT_ONCE = 256;

type Leaf = ByteRange & { reference: Buffer };

/** The leaves in order. It fetches only the inner chunks. */
async function* leavesOf(reference: Buffer, part: ByteRange, fetch: FetchChunks): AsyncGenerator<Leaf> {
  const size = part.end - part.start;
  if (size <= PAYLOAD_BYTES_MAX) return yield { ...part, reference };
  const { span, payload } = decryptChunk(
    at(await fetch([addressIn(reference)]), 0),
    reference.subarray(ADDRESS_BYTES),
  );
  if (Number(span) !== size) throw badProof('the key does not open the file');
  const childSize = childSizeOf(size, REFERENCE_BYTES);
  for (let start = part.start, offset = 0; start < part.end; start += childSize, offset += REFERENCE_BYTES)
    yield* leavesOf(
      payload.subarray(offset, offset + REFERENCE_BYTES),
      { start, end: Math.min(part.end, start + childSize) },
      fetch,
    );
}

/** The chunks that a receipt needs for its plaintext to be checked. Empty if they are too many. */
export async function chunksForPlaintext(
  reference: Buffer,
  size: number,
  fetch: FetchChunks,
): Promise<ChunkBody[]> {
  if (size > (ENCRYPTED_CHUNKS_MAX - 2) * PAYLOAD_BYTES_MAX * (PAYLOAD_BYTES_MAX / REFERENCE_BYTES))
    return [];
  const kept: Chunk[] = [];
  const keeping: FetchChunks = async (addresses) => {
    const chunks = await fetch(addresses);
    kept.push(...chunks);
    return chunks;
  };
  const leaves = await collect(leavesOf(reference, { start: 0, end: size }, keeping));
  await keeping([addressIn(at(leaves, leaves.length - 1).reference)]);
  return kept;
}

export async function isPlaintextOf(
  reference: Buffer,
  content: Content,
  bodies: readonly ChunkBody[],
  hasher: Hasher,
): Promise<boolean> {
  const known = new Map((await hasher.hash(bodies)).map((chunk) => [mapKey(chunk.address), chunk]));
  const chunkAt = (address: Buffer): Chunk => known.get(mapKey(address)) ?? lacksChunk();
  const leaves = await collect(
    leavesOf(reference, { start: 0, end: content.size }, async (addresses) => addresses.map(chunkAt)),
  );
  const last = leaves.pop() as Leaf;
  for (const some of slices(leaves, LEAVES_AT_ONCE)) {
    const encrypted: ChunkBody[] = [];
    for (const leaf of some) {
      const payload = await bytesOf(content, leaf);
      encrypted.push(
        encryptChunk({ span: BigInt(payload.length), payload }, leaf.reference.subarray(ADDRESS_BYTES)),
      );
    }
    const hashed = await hasher.hash(encrypted);
    if (!some.every((leaf, index) => addressIn(leaf.reference).equals(at(hashed, index).address)))
      return false;
  }
  const { span, payload } = decryptChunk(
    chunkAt(addressIn(last.reference)),
    last.reference.subarray(ADDRESS_BYTES),
  );
  const tail = await bytesOf(content, last);
  return Number(span) === tail.length && payload.subarray(0, tail.length).equals(tail);
}

function lacksChunk(): never {
  throw badProof('it lacks a chunk that is needed to check the plaintext');
}
