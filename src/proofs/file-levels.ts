import { keccak256 } from '../base/bytes.ts';
import { PAYLOAD_BYTES_MAX, serializeChunkBody } from '../formats/swarm/chunk.ts';
import { REDUNDANCY_LEVELS, type RedundancyLevel } from '../formats/swarm/redundancy/levels.ts';
import { spanOf } from '../formats/swarm/redundancy/span.ts';
import type { FileRoot } from '../formats/swarm/splitter.ts';

// A file's reference depends on its redundancy level. The level stands in the root's span, under the hash, so a
// verifier may try each: content that leads to the reference at any level is the file's.

/** Without a level, the file may have any. */
export type LeveledFile = FileRoot & { redundancyLevel?: RedundancyLevel | undefined };

/** The levels that give a file of this size different references. */
export function levelsFor(size: number): readonly RedundancyLevel[] {
  return size > PAYLOAD_BYTES_MAX ? REDUNDANCY_LEVELS : [0];
}

/** `treeHash` is the hash of the root's payload. Undefined if no level makes the reference of it. */
export function levelProvedBy({ reference, size }: FileRoot, treeHash: Buffer): RedundancyLevel | undefined {
  return levelsFor(size).find((level) =>
    reference.equals(keccak256(serializeChunkBody({ span: spanOf(size, level), payload: treeHash }))),
  );
}

export async function leadsTo(
  { reference, size, redundancyLevel }: LeveledFile,
  referenceAt: (level: RedundancyLevel) => Promise<Buffer | null>,
): Promise<boolean> {
  for (const level of redundancyLevel === undefined ? levelsFor(size) : [redundancyLevel])
    if ((await referenceAt(level))?.equals(reference)) return true;
  return false;
}
