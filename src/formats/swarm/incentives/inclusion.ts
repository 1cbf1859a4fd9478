import { EMPTY, keccak256 } from '../../../base/bytes.ts';
import { at } from '../../../base/collections.ts';
import { bytes, hash32, uint64, type Value } from '../../../codec/codec.ts';
import { list, struct } from '../../../codec/composite.ts';
import {
  addressOfRoot,
  challengeOf,
  PAIR_BYTES,
  type SampleItem,
  samplePayloadOf,
  treeOf,
} from './sample.ts';

// Bee's inclusion proofs. Each shows two neighbouring segments of a chunk, which Skep calls its opening.
// Logs are for ever, so they get a proof's hashes and never its opening.

export const WITNESSES = 3;
/** The levels between a pair of segments and the root. */
const PATH_LENGTH = 6;

/** Siblings go from the leaf up, so the first of `chunkSiblings` and of `transformedSiblings` is content. */
export type InclusionProof = {
  item: SampleItem;
  sampleSiblings: Buffer[];
  segment: Buffer;
  chunkSiblings: Buffer[];
  transformedSiblings: Buffer[];
};

const path = list(hash32, PATH_LENGTH);
/** An inclusion proof without content. `pair` and `transformedPair` are the two hashes of its opening. */
export const witness = struct({
  address: hash32,
  transformed: hash32,
  span: uint64,
  samplePath: path,
  pair: hash32,
  path,
  transformedPair: hash32,
  transformedPath: path,
});
export const opening = bytes(PAIR_BYTES);
export type Witness = Value<typeof witness>;

function siblingsOf(payload: Buffer, index: number, anchor: Buffer = EMPTY): Buffer[] {
  return treeOf(payload, anchor)
    .slice(0, -1)
    .map((level, height) => at(level, (index >> height) ^ 1));
}

export function proveSample(
  sample: readonly SampleItem[],
  anchor: Buffer,
  secondAnchor: Buffer,
): InclusionProof[] {
  const { positions, segment } = challengeOf(secondAnchor);
  return positions.map((position) => {
    const item = at(sample, position);
    return {
      item,
      sampleSiblings: siblingsOf(samplePayloadOf(sample), 2 * position),
      segment: openingOf(item.payload, segment).subarray((segment % 2) * 32, (segment % 2) * 32 + 32),
      chunkSiblings: siblingsOf(item.payload, segment),
      transformedSiblings: siblingsOf(item.payload, segment, anchor),
    };
  });
}

/** The segment and its sister, in their order. Past the payload's end they are zeros. */
export function openingOf(payload: Buffer, segment: number): Buffer {
  return Buffer.concat([payload.subarray((segment >> 1) * PAIR_BYTES)], PAIR_BYTES);
}

export function splitProof(
  proof: InclusionProof,
  anchor: Buffer,
  secondAnchor: Buffer,
): { witness: Witness; opening: Buffer } {
  const { address, transformed, span, payload } = proof.item;
  const opened = openingOf(payload, challengeOf(secondAnchor).segment);
  return {
    opening: opened,
    witness: {
      address,
      transformed,
      span,
      samplePath: proof.sampleSiblings.slice(1),
      pair: keccak256(opened),
      path: proof.chunkSiblings.slice(1),
      transformedPair: keccak256(anchor, opened),
      transformedPath: proof.transformedSiblings.slice(1),
    },
  };
}

/** Whether the hash of the n-th pair of segments leads to this address. */
export function leadsTo(
  address: Buffer,
  {
    span,
    pair,
    number,
    siblings,
  }: { span: bigint; pair: Buffer; number: number; siblings: readonly Buffer[] },
  anchor: Buffer = EMPTY,
): boolean {
  const root = siblings.reduce(
    (node, sibling, height) =>
      (number >> height) & 1 ? keccak256(anchor, sibling, node) : keccak256(anchor, node, sibling),
    pair,
  );
  return siblings.length === PATH_LENGTH && addressOfRoot(span, root, anchor).equals(address);
}
