import { keccak256, mapKey, toBigInt } from '../../../base/bytes.ts';
import { at, groupBy } from '../../../base/collections.ts';
import { proximity } from '../../../formats/swarm/chunk.ts';
import type { Placement } from '../placement.ts';
import { CHUNKS_LOST, NO_SAMPLE, type Player, type Tally } from './records.ts';

// What follows from the players' nonces: the neighbourhood, the truth and the winner.

export type Entrant = Pick<Player, 'overlay' | 'sample'> & { stake: bigint };

/** Each nonce was committed to before any was shown, so one honest player makes the result unknown to all. */
export function anchorFrom(before: Buffer, players: readonly Pick<Player, 'nonce'>[]): Buffer {
  return keccak256(before, ...players.map(({ nonce }) => nonce));
}

/** The leading bits in which an address must match the anchor to be sure of having its replicas. */
export function depthOf({ storing, copies }: Placement): number {
  if (storing.length <= copies) return 0;
  const sorted = storing.map(({ overlay }) => overlay).sort(Buffer.compare);
  return 1 + Math.max(...sorted.slice(1).map((overlay, index) => proximity(overlay, at(sorted, index))));
}

export function isInNeighbourhood(
  { anchor, depth }: { anchor: Buffer; depth: number },
  address: Buffer,
): boolean {
  return depth === 0 || (anchor.readUInt32BE(0) ^ address.readUInt32BE(0)) >>> (32 - depth) === 0;
}

/** The chunks that at least half of the lists name. So no player can hide a chunk by leaving it out of its own. */
export function candidatesOf({ chunks, votes, lists }: Tally): Buffer[] {
  return chunks.filter((_, index) => 2 * at(votes, index) >= lists);
}

export function isSample(revealed: Buffer): boolean {
  return !revealed.equals(NO_SAMPLE) && !revealed.equals(CHUNKS_LOST);
}

/** The sample that most players revealed is the truth. Stakes decide a tie, and who among its players wins. */
export function winnerAmong(entrants: readonly Entrant[], secondAnchor: Buffer): Entrant | null {
  const sides = [
    ...groupBy(
      entrants.filter(({ sample }) => isSample(sample)),
      ({ sample }) => mapKey(sample),
    ).values(),
  ];
  const most = Math.max(...sides.map(({ length }) => length));
  const leading = sides.filter(({ length }) => length === most).flat();
  if (leading.length === 0) return null;
  const total = leading.reduce((sum, { stake }) => sum + stake, 0n);
  let ticket = toBigInt(keccak256(secondAnchor, Buffer.from('winner'))) % total;
  for (const entrant of leading) {
    if (ticket < entrant.stake) return entrant;
    ticket -= entrant.stake;
  }
  throw new Error('The ticket lies beyond the sum of the stakes');
}
