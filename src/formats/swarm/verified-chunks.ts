import { isSame } from '../../base/bytes-map.ts';
import { at } from '../../base/collections.ts';
import { Refusal } from '../../base/refusal.ts';
import type { Chunk, ChunkBody, Hasher } from './chunk.ts';

/** Why a chunk is not there. `lost` means damaged. A refusal is thrown if the chunk cannot be rebuilt either. */
export type Missing = 'absent' | 'lost' | Refusal;
export type ChunkRead = Chunk | Missing;

/** Returns verified chunks in the order asked for. One that is missing does not fail the others. */
export type FindChunks = (addresses: Buffer[]) => Promise<ChunkRead[]>;

export function isFound<Body extends ChunkBody>(read: Body | Missing): read is Body {
  return typeof read !== 'string' && !(read instanceof Refusal);
}

/** Makes a `FindChunks` of a source that is not trusted. `whyWrong` says what wrong bytes count as. */
export function verifyingFind(
  hasher: Hasher,
  read: (addresses: Buffer[]) => Promise<(ChunkBody | Missing)[]>,
  whyWrong: (address: Buffer) => Missing = () => 'lost',
): FindChunks {
  return async (addresses) => {
    const answers = await read(addresses);
    const bodies = answers.map((answer) => (isFound(answer) ? answer : null));
    const chunks = await chunksMatching(hasher, addresses, bodies);
    return addresses.map((address, index) => {
      const answer = at(answers, index);
      return isFound(answer) ? (at(chunks, index) ?? whyWrong(address)) : answer;
    });
  };
}

/** Each body as a chunk, or null where it is missing or does not hash to the address in the same place. */
export async function chunksMatching(
  hasher: Hasher,
  addresses: readonly Buffer[],
  bodies: readonly (ChunkBody | null)[],
): Promise<(Chunk | null)[]> {
  const hashed = await hasher.hash(bodies.filter((body) => body !== null));
  let next = 0;
  return bodies.map((body, index) => {
    const chunk = body && at(hashed, next++);
    return chunk && isSame(chunk.address, at(addresses, index)) ? chunk : null;
  });
}
