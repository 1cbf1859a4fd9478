import { word } from '../../base/bytes.ts';
import { BUCKET_DEPTH } from './stamp.ts';

export type BeeBatch = {
  id: Buffer;
  normalisedBalance: bigint;
  startBlock: number;
  owner: Buffer;
  depth: number;
  immutable: boolean;
};

/** `id[32] | value[32] | start[8] | owner[20] | bucket depth | depth | immutable | storage radius` */
export function serializeBeeBatch(
  { id, normalisedBalance, startBlock, owner, depth, immutable }: BeeBatch,
  storageRadius: number,
): Buffer {
  const flags = Buffer.of(BUCKET_DEPTH, depth, Number(immutable), storageRadius);
  return Buffer.concat([id, word(normalisedBalance), word(startBlock).subarray(-8), owner, flags]);
}
