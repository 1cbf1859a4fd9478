import { sha256 } from '../../../base/bytes.ts';
import type { Value } from '../../../codec/codec.ts';
import { base64Blob, encode, hash32, uint } from '../../../codec/codec.ts';
import { list, optional, struct } from '../../../codec/composite.ts';
import type { Identity } from '../../keys/key-pairs.ts';
import { verifySignature } from '../../keys/key-types.ts';
import { anySignature, groupKeyId, keyType, streamId, userId } from '../message.ts';
import { decryptGcm, encryptGcm, GCM_OVERHEAD_BYTES } from './ciphers.ts';
import type { GroupKey } from './group-key.ts';
import { GROUP_KEY_BYTES, hashOfKey } from './group-key.ts';
import { WRAPPED_BYTES_MAX } from './key-wrap.ts';
import { READERS_MAX } from './reader-key.ts';

// A publisher's signed word on one group key, with that key wrapped for some readers.

export const WRAPS_PER_SHARE_MAX = 100;
export const KEYS_PER_PAGE_MAX = 50;

/**
 * On what terms the publisher goes on using the key: while the stream's readers are as they were at `keyEpoch`, and
 * it names the same ones, whose hash is `audience`.
 */
const keyUse = struct({ keyEpoch: uint, audience: hash32, validUntil: uint });

const signedFields = {
  streamId,
  publisherId: userId,
  keyType,
  groupKeyId,
  keyHash: hash32,
  /** The key, encrypted for the publisher itself, which therefore needs to keep nothing. */
  own: base64Blob(GROUP_KEY_BYTES + GCM_OVERHEAD_BYTES),
  issuedAt: uint,
  /** Null for a key that is only passed on. */
  use: optional(keyUse),
  wrapsHash: hash32,
};
const signedPart = struct({ genesis: hash32, ...signedFields });

/** A reader checks this and its own wrapped key, and needs none of the others. */
export const keyStatement = struct({ ...signedFields, signature: anySignature });
export const wrappedKey = base64Blob(WRAPPED_BYTES_MAX);
const wraps = list(struct({ recipient: hash32, wrapped: wrappedKey }), WRAPS_PER_SHARE_MAX);
export const keyShareFields = { statement: keyStatement, wraps };
export const keyShare = struct(keyShareFields);

export type KeyUse = Value<typeof keyUse>;
export type KeyStatement = Value<typeof keyStatement>;
export type KeyShare = Value<typeof keyShare>;

/** `publisher` is a user key. With `recipient`, the answer has the key that is wrapped for it. */
export const keyQuery = {
  streamId,
  publisher: hash32,
  /** Without it, the key that the publisher uses now. */
  groupKeyId: optional(groupKeyId),
  recipient: optional(hash32),
};
export const keyAnswer = { statement: optional(keyStatement), wrapped: optional(wrappedKey) };

export const keyRecipients = list(hash32, READERS_MAX);

/** A publisher's keys, in the order in which it first shared them. */
export const keyListing = list(struct({ statement: keyStatement, sharedAt: uint }), KEYS_PER_PAGE_MAX);

function payloadOfStatement(genesis: Buffer, statement: Omit<KeyStatement, 'signature'>): Buffer {
  return Buffer.concat([Buffer.from('skep key share 1\n'), encode(signedPart, { ...statement, genesis })]);
}

export function signKeyShare(
  genesis: Buffer,
  identity: Identity,
  key: GroupKey,
  { wraps: wrapped, ...terms }: Pick<KeyStatement, 'streamId' | 'issuedAt' | 'use'> & Pick<KeyShare, 'wraps'>,
): KeyShare {
  const keyHash = hashOfKey(key.data);
  const statement = {
    ...terms,
    publisherId: identity.publicKey,
    keyType: identity.keyType,
    groupKeyId: key.id,
    keyHash,
    own: encryptGcm(identity.derive('own group keys'), key.data, keyHash),
    wrapsHash: sha256(encode(wraps, wrapped)),
  };
  const signature = identity.sign(payloadOfStatement(genesis, statement));
  return { statement: { ...statement, signature }, wraps: wrapped };
}

export function isSignedByPublisher(genesis: Buffer, statement: KeyStatement): boolean {
  const { keyType, publisherId, signature } = statement;
  return verifySignature(keyType, publisherId, payloadOfStatement(genesis, statement), signature);
}

export function isAuthenticShare(genesis: Buffer, share: KeyShare): boolean {
  const { statement } = share;
  return (
    sha256(encode(wraps, share.wraps)).equals(statement.wrapsHash) && isSignedByPublisher(genesis, statement)
  );
}

/** Tells a share from all others. The signature is left out, since a P-256 one can be reshaped. */
export function digestOfShare(genesis: Buffer, { statement }: KeyShare): Buffer {
  return sha256(payloadOfStatement(genesis, statement));
}

export function sizeOfShare({ statement, wraps: wrapped }: KeyShare): number {
  return wrapped.reduce(
    (sum, each) => sum + each.wrapped.length + 40,
    encode(keyStatement, statement).length + 32,
  );
}

/** Null unless this identity made the statement. */
export function ownKeyIn(
  { groupKeyId: id, own, keyHash }: KeyStatement,
  identity: Identity,
): GroupKey | null {
  const data = decryptGcm(identity.derive('own group keys'), own, keyHash);
  return data && { id, data };
}
