import { keccak256 } from '../../../base/bytes.ts';
import { ethereumMessageDigest, SigningKey } from '../../keys/identity.ts';
import { type Chunk, PAYLOAD_BYTES_MAX } from '../chunk.ts';
import { type OwnerChunk, ownerChunkAddress } from '../owner-chunk.ts';
import type { RedundancyLevel } from './levels.ts';

// A root has no parent to list parities for it. Its copies are single-owner chunks instead, at addresses that
// follow from its own and lie in different neighbourhoods.

/** The key is public, so a replica's signature proves nothing. Only the hash of what it wraps does. */
const REPLICA_SECRET = Buffer.concat([Buffer.of(1)], 32);
export const REPLICA_OWNER: Buffer = Buffer.from('dc5b20847f43d67928f49cd4f85d696b5a7617b5', 'hex');
const CANDIDATES = 255;

export type ReplicaPlace = { identifier: Buffer; address: Buffer };
/** `chunk` is the root, padded with zeros as Bee sends it. */
export type Replica = OwnerChunk & { address: Buffer; chunk: Chunk };

let replicaKey: SigningKey | undefined;

/**
 * Where the 0, 2, 4, 8 or 16 replicas of a root stand, in the order in which a reader tries them. A level's
 * list begins with that of the level below, so level 4 names every replica that a root can have.
 */
export function replicaPlaces(rootAddress: Buffer, level: RedundancyLevel): ReplicaPlace[] {
  const byDepth: ReplicaPlace[][] = Array.from({ length: level }, () => []);
  const reached = new Set<number>();
  const count = level === 0 ? 0 : 2 ** level;
  for (let first = 0, found = 0; first < CANDIDATES && found < count; first++) {
    const identifier = Buffer.concat([Buffer.of(first), rootAddress.subarray(1)]);
    const address = ownerChunkAddress(identifier, REPLICA_OWNER);
    // A leading 1 keeps apart prefixes of different lengths.
    const prefixes = byDepth.map((_, index) => (0x100 | address.readUInt8(0)) >> (7 - index));
    const places = byDepth[prefixes.findIndex((prefix) => !reached.has(prefix))];
    if (!places) continue;
    places.push({ identifier, address });
    for (const prefix of prefixes) reached.add(prefix);
    found++;
  }
  return byDepth.flat();
}

/** The single-owner addresses to try when a root is missing. */
export function replicaAddresses(rootAddress: Buffer, level: RedundancyLevel = 4): Buffer[] {
  return replicaPlaces(rootAddress, level).map(({ address }) => address);
}

/** The signatures are deterministic, so a root has the same replicas every time. */
export function replicasOf(root: Chunk, level: RedundancyLevel): Replica[] {
  const chunk = { ...root, payload: Buffer.concat([root.payload], PAYLOAD_BYTES_MAX) };
  return replicaPlaces(root.address, level).map(({ identifier, address }) => {
    replicaKey ??= new SigningKey(REPLICA_SECRET);
    const signature = replicaKey.sign(ethereumMessageDigest(keccak256(identifier, root.address)));
    return { identifier, signature, wrapped: root.address, address, chunk };
  });
}
