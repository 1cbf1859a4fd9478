import { hex } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import { type InclusionProof, proveSample } from '../../formats/swarm/incentives/inclusion.ts';
import { sampleHashOf } from '../../formats/swarm/incentives/sample.ts';
import type { Postage } from '../../formats/swarm/stamp.ts';
import type { ReserveSample } from '../../node/incentives/reserve-sample.ts';

/** The JSON of Bee's `/rchash`. A span is a bare number there, and with parities it is too large for a JavaScript one. */
export function sampleAnswerOf(
  { sample, stampOf }: ReserveSample,
  {
    anchor,
    secondAnchor,
    durationSeconds,
  }: { anchor: Buffer; secondAnchor: Buffer; durationSeconds: number },
): string {
  const [proof1, proof2, proofLast] = proveSample(sample, anchor, secondAnchor).map((proof) =>
    describeProof(proof, stampOf(proof.item.address)),
  );
  const answer = { hash: hex(sampleHashOf(sample)), proofs: { proof1, proof2, proofLast }, durationSeconds };
  return JSON.stringify(answer).replace(/"chunkSpan":"(\d+)"/g, '"chunkSpan":$1');
}

function describeProof(proof: InclusionProof, { batchId, slots, signature }: Postage): object {
  const { bucket, position, timestamp } = at(slots, 0);
  return {
    proofSegments: proof.sampleSiblings.map(hex),
    proveSegment: hex(proof.item.address),
    proofSegments2: proof.chunkSiblings.map(hex),
    proveSegment2: hex(proof.segment),
    chunkSpan: String(proof.item.span),
    proofSegments3: proof.transformedSiblings.map(hex),
    postageProof: {
      signature: hex(signature),
      postageId: hex(batchId),
      index: ((BigInt(bucket) << 32n) | BigInt(position)).toString(16),
      timeStamp: timestamp.toString(16),
    },
    socProof: null,
  };
}
