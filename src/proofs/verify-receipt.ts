import { parseHex } from '../base/bytes.ts';
import { parseGroupKey } from '../formats/streams/encryption/group-key.ts';
import { parseReference } from '../formats/swarm/chunk.ts';
import { loadHasher } from '../formats/swarm/hasher.ts';
import { parsePolicy } from '../formats/transparency/policy.ts';
import { parseCheckpoint, tidyCheckpoint } from '../formats/transparency/signed-note.ts';
import type { Content } from './file-range.ts';
import { contentOfBytes } from './file-range.ts';
import type { Means } from './receipt.ts';
import { checkReceipt } from './receipt.ts';
import { parseReceipt } from './receipt-format.ts';
import type { Statement } from './statement.ts';

export type VerifyOptions = {
  /** The hash that you know the cluster by. */
  genesis: string;
  content?: Uint8Array | Content | undefined;
  /** An encrypted upload's whole reference, to check its plaintext with. */
  reference?: string | undefined;
  /** An encrypted message's group key in hex, to show and check what it says. */
  groupKey?: string | undefined;
  /** The text of a C2SP tlog-policy that must be met. */
  policy?: string | undefined;
  /** The certificates, in PEM or DER, of which one must have issued the time-stamp authority's. */
  timestampCa?: string | Uint8Array | undefined;
  /** A checkpoint that you have kept, which the receipt's history must extend. */
  since?: string | undefined;
};

/** Checks a receipt with no network. Throws unless it holds, and meets all that is given. */
export async function verifyReceipt(
  text: string,
  { genesis, content, reference, groupKey, policy, timestampCa, since }: VerifyOptions,
): Promise<Statement> {
  const means: Means = {
    hasher: await loadHasher(),
    content: content instanceof Uint8Array ? contentOfBytes(content) : content,
    key: reference === undefined ? undefined : parseReference(reference),
    groupKey: groupKey === undefined ? undefined : parseGroupKey(groupKey),
    policy: policy === undefined ? undefined : parsePolicy(policy),
    authorities:
      timestampCa === undefined
        ? undefined
        : (await import('../formats/transparency/timestamp.ts')).parseAuthorities(timestampCa),
    since: since === undefined ? undefined : parseCheckpoint(tidyCheckpoint(since)),
  };
  return checkReceipt(parseReceipt(text), parseHex(genesis, 32, 'genesis hash'), means);
}
