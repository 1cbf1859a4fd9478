import { hex, mapKey } from '../../../base/bytes.ts';
import { at } from '../../../base/collections.ts';
import { Refusal } from '../../../base/refusal.ts';
import { type Chunk, type ChunkBody, chunkMissing, distinctByAddress, type Hasher } from '../chunk.ts';
import {
  type ChunkRead,
  chunksMatching,
  type FindChunks,
  isFound,
  type Missing,
} from '../verified-chunks.ts';
import { type Group, membersOf } from './branches.ts';
import type { RedundancyLevel } from './levels.ts';
import { reconstruct } from './reed-solomon.ts';
import { replicaAddresses } from './replicas.ts';
import { withoutPadding } from './span.ts';

/** What it takes to make a missing chunk again. */
export type RebuildOptions = {
  find: FindChunks;
  hasher: Hasher;
  /** What each single-owner address wraps, unverified, or null. Without it, a missing root stays missing. */
  findReplicas?: ((addresses: Buffer[]) => Promise<(ChunkBody | null)[]>) | undefined;
  /** The root as its second copy gives it, unverified, or null. It is tried before the replicas. */
  findCopy?: ((root: Buffer) => Promise<ChunkBody | null>) | undefined;
  /** What has been erased stays missing, even where the rest of its group could make it again. */
  areErased?: ((addresses: Buffer[]) => Promise<boolean[]>) | undefined;
  /** The highest level whose replicas are sought. The default is 4, and 0 seeks none. */
  replicaLevel?: RedundancyLevel | undefined;
};

/** `outcomes` has each member of a group, or why it cannot be had. `rebuilt` has each new chunk once. */
export type RebuiltGroup = { outcomes: (Chunk | Refusal)[]; rebuilt: Chunk[] };

/** Every level has these, and one is enough. */
const REPLICAS_FIRST_TRIED = 2;

export function refusalFor(address: Buffer, missing: Missing): Refusal {
  return missing instanceof Refusal ? missing : chunkMissing(address, missing === 'lost');
}

/** Takes a read of each member. What is rebuilt counts only if it hashes to the address that the parent lists. */
export async function rebuildGroup(
  group: Group,
  reads: readonly ChunkRead[],
  options: RebuildOptions,
): Promise<RebuiltGroup> {
  const { hasher } = options;
  const members = membersOf(group);
  const gaps = [...reads.keys()].filter((index) => !isFound(at(reads, index)));
  const shards = reads.map((read) => (isFound(read) ? read : null));
  const bodies = await reconstruct(hasher, shards, group.childCount, (index) => mapKey(at(members, index)));
  if (!bodies)
    return { outcomes: beyondRepair(members, reads, members.length - group.childCount), rebuilt: [] };

  const addresses = gaps.map((index) => at(members, index));
  // A parity's first bytes are no span, so nothing may be cut from it.
  const cut = bodies.map((body, gap) => (at(gaps, gap) < group.childCount ? withoutPadding(body) : body));
  const chunks = await chunksMatching(hasher, addresses, cut);
  const isErased = await erasedAmong(
    addresses,
    gaps.map((index) => at(reads, index)),
    options,
  );
  const made = addresses.map((address, gap) =>
    isErased[gap] ? chunkMissing(address, false) : (at(chunks, gap) ?? falseParities(address)),
  );
  const outcomes = reads.map((read, index) => (isFound(read) ? read : at(made, gaps.indexOf(index))));
  return { outcomes, rebuilt: distinctByAddress(made.filter((outcome) => isFound(outcome))) };
}

/** A chunk that is lost has a stamp, so it has been stored again since any erasure, or was spared by it. */
async function erasedAmong(
  addresses: Buffer[],
  reads: ChunkRead[],
  { areErased }: RebuildOptions,
): Promise<boolean[]> {
  const marks = addresses.length > 0 && areErased ? await areErased(addresses) : [];
  return marks.map((isMarked, index) => isMarked && reads[index] !== 'lost');
}

/** Anyone can sign a replica, so only one whose content hashes to the root's address is taken. */
export async function rootFromReplicas(
  address: Buffer,
  missing: Missing,
  options: RebuildOptions,
): Promise<Chunk | null> {
  const { hasher, findCopy, findReplicas, replicaLevel } = options;
  if (replicaLevel === 0 || (await erasedAmong([address], [missing], options))[0]) return null;
  const [copied] = findCopy ? await chunksMatching(hasher, [address], [await findCopy(address)]) : [];
  if (copied || !findReplicas) return copied ?? null;
  const all = replicaAddresses(address, replicaLevel);
  for (const some of [all.slice(0, REPLICAS_FIRST_TRIED), all.slice(REPLICAS_FIRST_TRIED)]) {
    if (some.length === 0) break;
    const copies = await hasher.hash((await findReplicas(some)).filter((body) => body !== null));
    const root = copies.find((copy) => copy.address.equals(address));
    if (root) return withoutPadding(root);
  }
  return null;
}

function beyondRepair(members: Buffer[], reads: readonly ChunkRead[], parities: number): (Chunk | Refusal)[] {
  const missing = reads.filter((read) => !isFound(read));
  // While some holder has not answered, the file may be whole, and the reader should try again.
  const cause = missing.find((read) => read instanceof Refusal);
  const isLost = missing.includes('lost');
  const reason = cause?.reason ?? (isLost ? 'chunk_damaged' : 'not_found');
  const remedy = cause?.message ?? (isLost ? 'Upload the file again.' : 'Its batch may have expired.');
  const problem =
    `${missing.length} of the ${members.length} chunks in its group are missing or damaged, ` +
    `and the parities make up for only ${parities}`;
  return reads.map((read, index) => {
    if (isFound(read)) return read;
    const address = at(members, index);
    if (parities === 0) return refusalFor(address, read);
    return new Refusal(reason, `Chunk ${hex(address)} cannot be rebuilt: ${problem}. ${remedy}`, { cause });
  });
}

function falseParities(address: Buffer): Refusal {
  const problem = "its file's parities do not belong to its data";
  return new Refusal(
    'invalid_file',
    `Chunk ${hex(address)} cannot be rebuilt: ${problem}. Upload the file again.`,
  );
}
