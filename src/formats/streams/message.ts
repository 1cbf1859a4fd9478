import { hex0x, mapKey } from '../../base/bytes.ts';
import { attempt, messageOf, orThrow, Refusal } from '../../base/refusal.ts';
import { syntaxErrorIn } from '../../base/text/json-reader.ts';
import { jsonShapeOf } from '../../base/text/json-shape.ts';
import type { Struct } from '../../codec/codec.ts';
import {
  base64Blob,
  type Codec,
  encode,
  hash32,
  inField,
  oneOf,
  prefixedBlob,
  text,
  uint,
  uintUpTo,
  type Value,
} from '../../codec/codec.ts';
import { asObject, optional, struct, withDefault } from '../../codec/composite.ts';
import {
  ANY_SIGNATURE_BYTES_MAX,
  canonicalUserId,
  KEY_TYPES,
  USER_ID_BYTES_MAX,
  verifySignature,
} from '../keys/key-types.ts';

export const CONTENT_BYTES_MAX = 128 * 1024;
const CONTENT_DEPTH_MAX = 64;
export const PARTITIONS_MAX = 100;
export const STREAM_NAME_BYTES_MAX = 200;
export const MESSAGES_PER_REQUEST_MAX = 1000;
/** More than the framing and the numbers of a message take in an event. */
const FRAMING_BYTES = 80;

/** An address, a slash and a name. */
export const streamId = text(43 + STREAM_NAME_BYTES_MAX);
export const partition = uintUpTo(PARTITIONS_MAX - 1);
export const scheme = oneOf('skep', 'streamr');
export const keyType = oneOf(...KEY_TYPES);
export const userId = prefixedBlob(USER_ID_BYTES_MAX);
export const anySignature = prefixedBlob(ANY_SIGNATURE_BYTES_MAX);
export const contentType = oneOf('json', 'binary');

const reference = { timestamp: uintUpTo(2 ** 48 - 1), sequenceNumber: uintUpTo(2 ** 32 - 1) };
export const messageRef = struct(reference);

const headerFields = {
  streamId,
  partition,
  ...reference,
  publisherId: userId,
  msgChainId: text(128),
  prevMsgRef: optional(messageRef),
};
const signedFields = {
  ...headerFields,
  contentType,
  content: base64Blob(CONTENT_BYTES_MAX),
  keyType: withDefault(keyType, KEY_TYPES[0]),
  scheme: withDefault(scheme, 'skep'),
};

export const groupKeyId = text(128);

/** `content` is then ciphertext, and `contentType` describes the plaintext. */
const encryptionFields = {
  groupKeyId,
  /** How many changes to the stream's readers the publisher knew of. Streamr's own messages have none. */
  keyEpoch: optional(uint),
  /** Streamr's way to announce the next key: its id, and the key under the present one. */
  newGroupKey: optional(struct({ id: groupKeyId, data: base64Blob(48) })),
};

export const plainMessage = struct({ ...signedFields, signature: anySignature });
export const encryptedMessage = struct({ ...signedFields, signature: anySignature, ...encryptionFields });
const skepPayload = struct({ genesis: hash32, ...signedFields });
const encryptedSkepPayload = struct({ genesis: hash32, ...signedFields, ...encryptionFields });

export type EncryptedMessage = Value<typeof encryptedMessage>;
export type SignedMessage = Value<typeof plainMessage> & Partial<Struct<typeof encryptionFields>>;
export type UnsignedMessage = Omit<SignedMessage, 'signature'>;

export function isEncrypted(message: SignedMessage): message is EncryptedMessage {
  return message.groupKeyId !== undefined;
}

const PLAIN_FIELDS = Object.keys(signedFields).length + 1;

/** Either kind. A plain message has the form that version 1 knows, and an encrypted one has more fields. */
export const signedMessage: Codec<SignedMessage> = {
  toRlp: (message) => (isEncrypted(message) ? encryptedMessage.toRlp(message) : plainMessage.toRlp(message)),
  read: (reader) => (reader.peekListLength() > PLAIN_FIELDS ? encryptedMessage : plainMessage).read(reader),
  toJson: (message) =>
    isEncrypted(message) ? encryptedMessage.toJson(message) : plainMessage.toJson(message),
  fromJson: (json) =>
    (asObject(json).groupKeyId === undefined ? plainMessage : encryptedMessage).fromJson(json),
};

/** What is left of a message when it is erased. */
export const messageHeader = struct(headerFields);
export type MessageHeader = Value<typeof messageHeader>;

export type MessageRef = Value<typeof messageRef>;
export type Scheme = Value<typeof scheme>;

/** What the publisher's key signs. */
export function payloadOf(genesis: Buffer, message: UnsignedMessage): Buffer {
  if (message.scheme === 'skep') {
    const { groupKeyId, keyEpoch = null, newGroupKey = null } = message;
    return groupKeyId === undefined
      ? encode(skepPayload, { ...message, genesis })
      : encode(encryptedSkepPayload, { ...message, genesis, groupKeyId, keyEpoch, newGroupKey });
  }
  const { timestamp, sequenceNumber, publisherId, msgChainId, prevMsgRef: previous } = message;
  const head = [
    message.streamId,
    message.partition,
    timestamp,
    sequenceNumber,
    hex0x(publisherId),
    msgChainId,
    previous?.timestamp,
    previous?.sequenceNumber,
  ];
  const next = message.newGroupKey ? [Buffer.from(message.newGroupKey.id), message.newGroupKey.data] : [];
  return Buffer.concat([Buffer.from(head.join('')), message.content, ...next]);
}

export function isAuthentic(genesis: Buffer, message: SignedMessage): boolean {
  return verifySignature(
    message.keyType,
    message.publisherId,
    payloadOf(genesis, message),
    message.signature,
  );
}

export function compareRefs(one: MessageRef, other: MessageRef): number {
  return one.timestamp - other.timestamp || one.sequenceNumber - other.sequenceNumber;
}

/** Tells one publisher's chain in one partition from all others. */
export function chainNameOf({ streamId, partition, publisherId, msgChainId }: MessageHeader): string {
  const publisher = mapKey(canonicalUserId(publisherId));
  return `${partition} ${streamId.length} ${publisher.length} ${streamId}${publisher}${msgChainId}`;
}

/** An upper bound on the bytes of its event. */
export function sizeOfMessage({
  streamId,
  msgChainId,
  publisherId,
  content,
  signature,
  groupKeyId,
  newGroupKey,
}: SignedMessage): number {
  return (
    FRAMING_BYTES +
    (groupKeyId === undefined ? 0 : Buffer.byteLength(groupKeyId) + 16) +
    (newGroupKey ? Buffer.byteLength(newGroupKey.id) + 64 : 0) +
    3 * (streamId.length + msgChainId.length) +
    publisherId.length +
    content.length +
    signature.length
  );
}

/** A message that was read may be sent again, so what reading adds to it is passed over. */
export function parseMessage(json: unknown): SignedMessage | Refusal {
  return attempt(() =>
    inField('message', () => {
      const { position, acceptedAt, gap, data, ...fields } = asObject(withoutPlaintext(json));
      if (typeof fields.content === 'string')
        orThrow(checkContentSize(Buffer.byteLength(fields.content, 'base64')));
      return signedMessage.fromJson(fields);
    }),
  );
}

export function checkContentSize(bytes: number, bytesMax = CONTENT_BYTES_MAX): Refusal | null {
  if (bytes <= bytesMax) return null;
  return new Refusal(
    'too_large',
    `A message's content has at most ${bytesMax} bytes, not ${bytes}. Store it as a file, and publish the reference.`,
  );
}

const utf8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

export function checkContent({
  contentType,
  content,
}: Pick<UnsignedMessage, 'contentType' | 'content'>): Refusal | null {
  if (contentType === 'binary') return null;
  try {
    if (jsonShapeOf(content).depth > CONTENT_DEPTH_MAX)
      throw new Error(`it is nested more than ${CONTENT_DEPTH_MAX} deep`);
    JSON.parse(utf8.decode(content));
    return null;
  } catch (cause) {
    const problem = cause instanceof SyntaxError ? syntaxProblemIn(content.toString()) : messageOf(cause);
    return new Refusal('malformed', `The content is not JSON: ${problem}. Mend it, or send it as binary.`, {
      cause,
    });
  }
}

function syntaxProblemIn(json: string): string {
  const error = syntaxErrorIn(json);
  return error ? `at character ${error.offset + 1}, ${error.message}` : 'it cannot be parsed';
}

/** Where a message stands in its partition, and when the cluster took it. */
export type Acceptance = { position: number; acceptedAt: number; gap: boolean };

export function messageJson(message: SignedMessage, { position, acceptedAt, gap }: Acceptance): object {
  return { ...(signedMessage.toJson(message) as object), position, acceptedAt, gap };
}

/**
 * One line of JSON. JSON content also stands in it as `data`, as it was written, so no number is rounded. With
 * `plaintext`, that is the content, and what was signed stands as `ciphertext`.
 */
export function messageLine(message: SignedMessage, acceptance: Acceptance, plaintext?: Buffer): string {
  const content = plaintext ?? message.content;
  const line = JSON.stringify({
    ...messageJson(message, acceptance),
    ...(plaintext && {
      content: plaintext.toString('base64'),
      ciphertext: message.content.toString('base64'),
    }),
  });
  const isReadable = plaintext !== undefined || !isEncrypted(message);
  if (message.contentType !== 'json' || !isReadable || checkContent({ ...message, content })) return line;
  return `${line.slice(0, -1)},"data":${oneLine(content)}}`;
}

/** A decrypted message in JSON as it was signed, so that sending it again discloses nothing. */
export function withoutPlaintext(json: unknown): unknown {
  if (typeof json !== 'object' || json === null || !('ciphertext' in json)) return json;
  const { ciphertext, data, ...fields } = json as Record<string, unknown>;
  return { ...fields, content: ciphertext };
}

/** In valid JSON these can only stand between tokens. */
export function oneLine(json: Buffer): string {
  return json.toString().replace(/[\t\r\n]/g, ' ');
}

const verdictFields = struct({
  status: oneOf('accepted', 'duplicate', 'refused'),
  position: optional(uint),
  reason: optional(text(64)),
  message: optional(text(2048)),
});
export type MessageVerdict = Value<typeof verdictFields>;

/** JSON leaves out what does not apply. */
export const messageVerdict: Codec<MessageVerdict> = {
  ...verdictFields,
  toJson: (verdict) => Object.fromEntries(Object.entries(verdict).filter(([, value]) => value !== null)),
};

export function refusedWith({ reason, message }: Refusal): MessageVerdict {
  return { status: 'refused', position: null, reason, message };
}

export function noSuchPartition(partition: number, partitions: number): Refusal {
  return new Refusal(
    'invalid_partition',
    `There is no partition ${partition}. Choose from 0 to ${partitions - 1}.`,
  );
}

/** The message's position, or why it has none. */
export function outcomeOf({ position, reason, message }: MessageVerdict): number | Refusal {
  return position ?? Refusal.revive(reason, message ?? 'The message was refused.');
}

/** The positions from `from` up to `to`, in words. */
export function positionsIn({
  partition,
  from,
  to,
}: {
  partition: number;
  from: number;
  to: number;
}): string {
  return `${to - from === 1 ? `position ${from}` : `positions ${from} to ${to - 1}`} of partition ${partition}`;
}
