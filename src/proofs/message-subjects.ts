import { hex0x } from '../base/bytes.ts';
import { Refusal } from '../base/refusal.ts';
import type { Accepted, MessageLogEvent } from '../events/messages.ts';
import { decryptContent } from '../formats/streams/encryption/group-key.ts';
import { isAuthentic, isEncrypted, signedMessage } from '../formats/streams/message.ts';
import { badProof } from '../log/entry-excerpt.ts';
import type { Content } from './file-range.ts';
import { bytesOf } from './file-range.ts';
import type { Receipt } from './receipt-format.ts';
import { hasFileParts } from './receipt-format.ts';
import type { Given } from './receipt-subjects.ts';
import { otherContent } from './receipt-subjects.ts';
import type { ErasureSubject } from './vault-subjects.ts';

// What a receipt from a messages log is for: a message, or an erasure of messages.

export type MessageSubject = {
  kind: 'message';
  streamId: string;
  partition: number;
  position: number;
  publisherId: string;
  message: object;
  /**
   * Only for an encrypted message. `plaintext` is in base64, and null without the group key. `isKeySigned` is false
   * in Streamr's scheme, whose signature does not say which key it is.
   */
  encryption?: { groupKeyId: string; plaintext: string | null; isKeySigned: boolean };
  /** The decrypted content, if it is JSON. */
  data?: unknown;
};

export async function checkMessage(
  { message, position }: Accepted,
  proof: Receipt,
  genesis: Buffer,
  { content, key, groupKey }: Given,
): Promise<MessageSubject> {
  if (hasFileParts(proof) || key)
    throw badProof('it is for a message, which has none of the parts of a file');
  if (!isAuthentic(genesis, message)) throw badProof("the signature is not the publisher's");
  const { streamId, partition, publisherId } = message;
  const subject = {
    kind: 'message',
    streamId,
    partition,
    position,
    publisherId: hex0x(publisherId),
    message: signedMessage.toJson(message) as object,
  } as const;
  if (!isEncrypted(message)) {
    await requireContent(content, message.content);
    return subject;
  }
  const plaintext = groupKey ? decryptContent(genesis, message, groupKey) : null;
  if (plaintext instanceof Refusal)
    throw new Refusal(
      'bad_proof',
      'This group key does not decrypt the message. Ask a reader for "skep stream key".',
      { cause: plaintext },
    );
  if (content && !plaintext)
    throw new Refusal(
      'bad_proof',
      'The content could not be checked, because the message is encrypted. Give its group key too.',
    );
  if (plaintext) await requireContent(content, plaintext);
  const encryption = {
    groupKeyId: message.groupKeyId,
    plaintext: plaintext?.toString('base64') ?? null,
    isKeySigned: message.scheme === 'skep',
  };
  const isJson = plaintext && message.contentType === 'json';
  return { ...subject, encryption, ...(isJson && { data: JSON.parse(plaintext.toString()) }) };
}

export function checkErasureOfMessages(
  { streamId, partition, first, messages, byAge, reason }: MessageLogEvent<'MessagesErased'>,
  proof: Receipt,
  { content, key }: Given,
): ErasureSubject {
  if (hasFileParts(proof) || key)
    throw badProof('it is for an erasure, which has none of the parts of a file');
  if (content) throw otherContent('nothing of an erased message is left to compare it with');
  const erased = { streamId, partition, from: first, to: first + messages.length, byAge };
  return { kind: 'erasure', vault: null, key: null, reason, erased: [], messages: erased };
}

async function requireContent(given: Content | undefined, held: Buffer): Promise<void> {
  const range = { start: 0, end: held.length };
  if (given && (given.size !== held.length || !(await bytesOf(given, range)).equals(held)))
    throw otherContent('it is not what the message holds');
}
