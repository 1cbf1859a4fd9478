import { sha256 } from '../base/bytes.ts';
import { blob, type Codec, encode, hash32 } from '../codec/codec.ts';
import { list, struct } from '../codec/composite.ts';
import { RANGE_LEAVES_MAX, type RangeProof } from '../formats/ethereum/trie.ts';
import type { CheckpointSigner } from '../formats/transparency/signed-note.ts';
import type { StampRefId, StreamSection } from './localstore.ts';
import { stampRefIds, streamSection } from './localstore.ts';

// What members sign for one another while they sync. Each digest names its purpose and its cluster.

function digest(purpose: string, genesis: Buffer, ...parts: Buffer[]): Buffer {
  return sha256(Buffer.from(`skep ${purpose} 1\n`), genesis, ...parts);
}

/** "I hold these durably." */
export function receiptDigest(genesis: Buffer, stampRefs: StampRefId[]): Buffer {
  return digest('receipt', genesis, encode(stampRefIds, stampRefs));
}

/** "I offered this section to that node." */
export function handoverDigest(genesis: Buffer, taker: Buffer, section: StreamSection): Buffer {
  return digest('handover', genesis, taker, encode(streamSection, section));
}

/** "I took over what that node offered." */
export function takeoverDigest(genesis: Buffer, giver: Buffer, section: StreamSection): Buffer {
  return digest('takeover', genesis, giver, encode(streamSection, section));
}

/** "I am sending this to that node." */
export function senderDigest(genesis: Buffer, recipient: Buffer, content: Buffer): Buffer {
  return digest('sender', genesis, recipient, content);
}

/** "This ledger entry is the cluster's, its state root is right, and this frontier is of those before it." */
export function syncPointDigest(genesis: Buffer, entryHash: Buffer, frontier: Buffer[]): Buffer {
  return digest('sync point', genesis, entryHash, ...frontier);
}

/** "This member was admitted, with this key for checkpoints." The cluster key signs it. */
export function witnessDigest(genesis: Buffer, { signer, checkpointKey }: CheckpointSigner): Buffer {
  return digest('witness', genesis, signer, checkpointKey);
}

/** "The logs reached this far, and the nodes claimed this." */
export function manifestDigest(genesis: Buffer, manifest: Buffer): Buffer {
  return digest('manifest', genesis, manifest);
}

/** "I looked for the file that this event accepted, and found this." */
export function custodyDigest(genesis: Buffer, eventHash: Buffer, findings: Buffer): Buffer {
  return digest('custody', genesis, eventHash, findings);
}

/** "Since I was given this challenge, my logs had reached this far and came to this." */
export function reportDigest(genesis: Buffer, challenge: Buffer, report: Buffer): Buffer {
  return digest('report', genesis, challenge, report);
}

/** "Since I was given this challenge, I have read these chunks from my own disk, and they were sound." */
export function possessionDigest(genesis: Buffer, challenge: Buffer, addresses: Buffer[]): Buffer {
  return digest('possession', genesis, challenge, ...addresses);
}

export const rangeProof: Codec<RangeProof> = struct({
  leaves: list(struct({ key: hash32, value: blob(256) }), RANGE_LEAVES_MAX),
  proof: list(blob(1024), 130),
});
