import { sha256 } from '../../../base/bytes.ts';
import type { Value } from '../../../codec/codec.ts';
import { base64Blob, encode, hash32, uint, uintUpTo } from '../../../codec/codec.ts';
import { list, optional, struct } from '../../../codec/composite.ts';
import type { Identity } from '../../keys/key-pairs.ts';
import { userKeyOf, verifySignature } from '../../keys/key-types.ts';
import { anySignature, keyType, streamId, userId } from '../message.ts';
import type { EncryptionKey } from './key-wrap.ts';
import { ENCRYPTION_KEY_BYTES_MAX, encryptionType } from './key-wrap.ts';

// A reader's encryption key, signed by its identity, and the list of changes to a stream's readers.

/** How many users can ever join one stream. */
export const READERS_MAX = 10_000;

/** A later `issuedAt` replaces an earlier one, so nobody can bring an old key back. */
const signedFields = {
  keyType,
  userId,
  encryptionType,
  publicKey: base64Blob(ENCRYPTION_KEY_BYTES_MAX),
  issuedAt: uintUpTo(2 ** 48 - 1),
};
const signedPart = struct({ genesis: hash32, streamId, ...signedFields });
export const readerKey = struct({ ...signedFields, signature: anySignature });
export type ReaderKey = Value<typeof readerKey>;

/**
 * `until` is the expiry of the user's permission to subscribe, in seconds, and holds for that generation of the
 * stream. A change of the stream's settings has the public as its user.
 */
export const readerChange = struct({
  generation: uint,
  user: hash32,
  until: uint,
  reader: optional(readerKey),
});
export type ReaderChange = Value<typeof readerChange>;

export const CHANGES_PER_PAGE_MAX = 100;
export const readerChangePage = struct({ changes: list(readerChange, CHANGES_PER_PAGE_MAX) });

function payloadOfKey(genesis: Buffer, streamId: string, key: Omit<ReaderKey, 'signature'>): Buffer {
  return Buffer.concat([
    Buffer.from('skep reader key 1\n'),
    encode(signedPart, { ...key, genesis, streamId }),
  ]);
}

export function signReaderKey(
  genesis: Buffer,
  streamId: string,
  identity: Identity,
  { encryptionType, publicKey, issuedAt }: EncryptionKey & { issuedAt: number },
): ReaderKey {
  const key = { keyType: identity.keyType, userId: identity.publicKey, encryptionType, publicKey, issuedAt };
  return { ...key, signature: identity.sign(payloadOfKey(genesis, streamId, key)) };
}

export function isSignedByReader(genesis: Buffer, streamId: string, key: ReaderKey): boolean {
  return verifySignature(key.keyType, key.userId, payloadOfKey(genesis, streamId, key), key.signature);
}

export function isQuantumResistant({ keyType, encryptionType }: ReaderKey): boolean {
  return keyType === 'ML_DSA_87' && encryptionType === 'ML_KEM';
}

/** What a wrapped key is addressed to: one user with one encryption key. */
export function recipientOf(userId: Buffer, { publicKey }: EncryptionKey): Buffer {
  return sha256(userKeyOf(userId), publicKey);
}

/** The state trie holds the last link of this chain, so one proof vouches for every change. */
export function digestAfter(digest: Buffer, change: ReaderChange): Buffer {
  return sha256(digest, encode(readerChange, change));
}
