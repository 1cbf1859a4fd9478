import { hex, sha256, tryParseHex } from '../../../base/bytes.ts';
import { Refusal } from '../../../base/refusal.ts';
import { encode, hash32, text, uint } from '../../../codec/codec.ts';
import { struct } from '../../../codec/composite.ts';
import type { EncryptedMessage, Scheme, UnsignedMessage } from '../message.ts';
import {
  CONTENT_BYTES_MAX,
  checkContent,
  checkContentSize,
  contentType,
  partition,
  streamId,
  userId,
} from '../message.ts';
import {
  CTR_OVERHEAD_BYTES,
  decryptCtr,
  decryptGcm,
  encryptCtr,
  encryptGcm,
  GCM_OVERHEAD_BYTES,
} from './ciphers.ts';

// The key that a publisher encrypts its messages with, and the content under it.

export const GROUP_KEY_BYTES = 32;

/** Skep's own keys have their hash as their id. Streamr's have any text. */
export type GroupKey = { id: string; data: Buffer };

/** `keyEpoch` is the state of the stream's readers that the key was made for. */
export type KeyInUse = { key: GroupKey; keyEpoch: number };

/** The fields that the `skep` scheme ties a ciphertext to, so that nobody can publish it as their own. */
const boundFields = struct({
  genesis: hash32,
  streamId,
  partition,
  timestamp: uint,
  sequenceNumber: uint,
  publisherId: userId,
  msgChainId: text(128),
  contentType,
});

export function hashOfKey(data: Buffer): Buffer {
  return sha256(Buffer.from('skep group key 1\n'), data);
}

export function groupKeyOf(data: Buffer): GroupKey {
  return { id: hex(hashOfKey(data)), data };
}

/** It never quotes the text, which may be nearly a secret. */
export function parseGroupKey(text: string): Buffer {
  const key = tryParseHex(text);
  if (key?.length === GROUP_KEY_BYTES) return key;
  throw new Refusal('malformed', 'A group key has 64 hexadecimal digits, as "skep stream key" prints them.');
}

export function checkPlaintextSize(bytes: number, scheme: Scheme): Refusal | null {
  const bytesMax = CONTENT_BYTES_MAX - (scheme === 'skep' ? GCM_OVERHEAD_BYTES : CTR_OVERHEAD_BYTES);
  return checkContentSize(bytes, bytesMax);
}

/** The message with ciphertext in place of its content. */
export function encryptMessage(
  genesis: Buffer,
  message: UnsignedMessage,
  { key, keyEpoch }: KeyInUse,
): UnsignedMessage {
  const content =
    message.scheme === 'skep'
      ? encryptGcm(key.data, message.content, encode(boundFields, { ...message, genesis }))
      : encryptCtr(key.data, message.content);
  return { ...message, content, groupKeyId: key.id, keyEpoch, newGroupKey: null };
}

/** In the `skep` scheme the signed id is the key's hash, so only one key and one plaintext can pass. */
export function decryptContent(genesis: Buffer, message: EncryptedMessage, key: Buffer): Buffer | Refusal {
  const isSkep = message.scheme === 'skep';
  if (isSkep && groupKeyOf(key).id !== message.groupKeyId)
    return undecryptable('the key is not the one that the message names');
  const content = isSkep
    ? decryptGcm(key, message.content, encode(boundFields, { ...message, genesis }))
    : decryptCtr(key, message.content);
  if (!content) return undecryptable('its ciphertext was changed, or was made for another message');
  return checkContent({ ...message, content })
    ? undecryptable('it does not yield the JSON that it names')
    : content;
}

/** The key that a message in Streamr's scheme announces for later ones. */
export function nextKeyIn({ newGroupKey }: EncryptedMessage, key: Buffer): GroupKey | null {
  const data = newGroupKey && decryptCtr(key, newGroupKey.data);
  return newGroupKey && data?.length === GROUP_KEY_BYTES ? { id: newGroupKey.id, data } : null;
}

export function undecryptable(problem: string): Refusal {
  return new Refusal('bad_ciphertext', `The message cannot be decrypted: ${problem}. Tell its publisher.`);
}
