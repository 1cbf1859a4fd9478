import { mapKey } from '../base/bytes.ts';
import { at, collect, slices } from '../base/collections.ts';
import type { Chunk, ChunkBody, Hasher } from '../formats/swarm/chunk.ts';
import { ADDRESS_BYTES, addressIn, PAYLOAD_BYTES_MAX } from '../formats/swarm/chunk.ts';
import { decryptChunk, encryptChunk } from '../formats/swarm/encryption.ts';
import type { FetchChunks, Place } from '../formats/swarm/joiner.ts';
import { branchesOf, groupUnder } from '../formats/swarm/redundancy/branches.ts';
import { countsIn, type RedundancyLevel, shapeOf } from '../formats/swarm/redundancy/levels.ts';
import { decrypted, levelOfRoot, spanOf } from '../formats/swarm/redundancy/span.ts';
import { badProof } from '../log/entry-excerpt.ts';
import type { ByteRange, Content } from './file-range.ts';
import { bytesOf } from './file-range.ts';
import { ENCRYPTED_CHUNKS_MAX } from './receipt-format.ts';

// An encrypted file's keys are random and stand in its inner chunks, and its last leaf is padded with noise.
// Given those chunks and the root's key, every other leaf follows from the plaintext.
// The level of redundancy stands in the root's span, so the root gives it to a caller that names none.

const REFERENCE_BYTES = 2 * ADDRESS_BYTES;
const LEAVES_AT_ONCE = 256;

type Part = ByteRange & { reference: Buffer; place: Place };

/** The leaves in order. It fetches only the inner chunks. */
async function* leavesOf(part: Part, level: RedundancyLevel, fetch: FetchChunks): AsyncGenerator<Part> {
  const { reference, start, end, place } = part;
  const size = end - start;
  if (size <= PAYLOAD_BYTES_MAX) return yield part;
  const { span, payload } = decrypted(at(await fetch([addressIn(reference)], place), 0), reference);
  if (span !== spanOf(size, level)) throw badProof('the key does not open the file');
  const group = groupUnder(size, payload, shapeOf(level, true));
  for (const child of branchesOf({ reference, offset: start, size }, group)) {
    const range = { start: child.offset, end: child.offset + child.size };
    yield* leavesOf({ ...range, reference: child.reference, place: group }, level, fetch);
  }
}

/** The chunks that a receipt needs for its plaintext to be checked. Empty if they are too many. */
export async function chunksForPlaintext(
  reference: Buffer,
  size: number,
  fetch: FetchChunks,
  level?: RedundancyLevel,
): Promise<ChunkBody[]> {
  if (size > (ENCRYPTED_CHUNKS_MAX - 2) * PAYLOAD_BYTES_MAX * (PAYLOAD_BYTES_MAX / REFERENCE_BYTES))
    return [];
  const root = at(await fetch([addressIn(reference)], 'root'), 0);
  const shape = shapeOf(level ?? levelOfRoot(root, reference), true);
  // Parities leave room for fewer children, so the same size takes more inner chunks.
  if (countsIn(shape, size).parents + 1 > ENCRYPTED_CHUNKS_MAX) return [];
  const kept: Chunk[] = [];
  const keeping: FetchChunks = async (addresses, place) => {
    const chunks = place === 'root' ? [root] : await fetch(addresses, place);
    kept.push(...chunks);
    return chunks;
  };
  const leaves = await collect(
    leavesOf({ reference, start: 0, end: size, place: 'root' }, shape.level, keeping),
  );
  const last = at(leaves, leaves.length - 1);
  await keeping([addressIn(last.reference)], last.place);
  return kept;
}

export async function isPlaintextOf(
  reference: Buffer,
  content: Content,
  bodies: readonly ChunkBody[],
  hasher: Hasher,
  level?: RedundancyLevel,
): Promise<boolean> {
  const known = new Map((await hasher.hash(bodies)).map((chunk) => [mapKey(chunk.address), chunk]));
  const chunkAt = (address: Buffer): Chunk => known.get(mapKey(address)) ?? lacksChunk();
  const whole: Part = { reference, start: 0, end: content.size, place: 'root' };
  const fetch: FetchChunks = async (addresses) => addresses.map(chunkAt);
  const leaves = await collect(
    leavesOf(whole, level ?? levelOfRoot(chunkAt(addressIn(reference)), reference), fetch),
  );
  const last = leaves.pop() as Part;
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
