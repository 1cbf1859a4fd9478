import { sha256 } from '../base/bytes.ts';
import { attempt, Refusal } from '../base/refusal.ts';
import { bool, decode, encode, uint } from '../codec/codec.ts';
import type { TypeOf, VariantOf } from '../codec/composite.ts';
import { nested, struct, union } from '../codec/composite.ts';
import { columns, table } from '../codec/table.ts';
import { keyShareFields } from '../formats/streams/encryption/key-share.ts';
import type { MessageRef, SignedMessage } from '../formats/streams/message.ts';
import {
  encryptedMessage,
  isEncrypted,
  messageHeader,
  partition,
  plainMessage,
  streamId,
} from '../formats/streams/message.ts';
import type { ErasedEvent, Erasing } from '../log/blanking.ts';
import { BLANK_TAG, blankFields } from '../log/blanks.ts';
import { shardOf } from '../log/names.ts';
import { erasureReason } from './stamps.ts';

// The events of a messages log.

export const messageLogName = (shard: number): string => `messages-${shard}`;
export const isMessageLog = (log: string): boolean => /^messages-\d+$/.test(log);

/** A stream's partitions go round the shards. */
export function messageShardOf(
  { streamId, partition }: { streamId: string; partition: number },
  shards: number,
): number {
  return (shardOf(sha256(Buffer.from(streamId)), shards) + partition) % shards;
}

export const ERASED_PER_EVENT_MAX = 1024;
const ERASURE_TAG = 103;

/** `position` counts the messages of its partition. With `gap`, the one that it names as its last never came. */
const place = { position: uint, gap: bool };

/** What replay needs of an erased message. `size` is what it counted towards a quota. */
export const messageRemains = struct({ ...place, size: uint, message: messageHeader });

/** `chain` is the hash of the name of the message's chain. */
export type ErasedMessage = ErasedEvent & MessageRef & { chain: Buffer };

export const messageEvent = union({
  MessageAccepted: [100, { ...place, message: plainMessage }],
  EncryptedMessageAccepted: [101, { ...place, message: encryptedMessage }, { since: 2 }],
  /** It stands in the log of the stream's first partition. */
  GroupKeyShared: [102, keyShareFields, { since: 2 }],
  /**
   * The messages from position `first` on. With `byAge` they had reached the stream's retention, and no earlier one
   * is left. `size` is what they give back to their owner's quota.
   */
  MessagesErased: [
    ERASURE_TAG,
    {
      streamId,
      partition,
      first: uint,
      byAge: bool,
      reason: erasureReason,
      size: uint,
      messages: table<ErasedMessage>(
        {
          entryAt: columns.uint48,
          event: columns.uint16,
          digest: columns.hash32,
          chain: columns.hash32,
          timestamp: columns.uint48,
          sequenceNumber: columns.uint32,
        },
        ERASED_PER_EVENT_MAX,
      ),
    },
    { since: 2 },
  ],
  /** Nobody appends this. It takes the place of an erased message, also in an entry of version 1. */
  MessageBlanked: [BLANK_TAG, { ...blankFields, remains: nested(messageRemains) }],
});

export type MessageLogEvent<Type extends TypeOf<typeof messageEvent> = TypeOf<typeof messageEvent>> =
  VariantOf<typeof messageEvent, Type>;
export type Accepted = MessageLogEvent<'MessageAccepted' | 'EncryptedMessageAccepted'> & {
  message: SignedMessage;
};

export function isAccepted(event: MessageLogEvent): event is Accepted {
  return event.type === 'MessageAccepted' || event.type === 'EncryptedMessageAccepted';
}

export function acceptanceOf(message: SignedMessage, position: number, gap: boolean): Accepted {
  return isEncrypted(message)
    ? { type: 'EncryptedMessageAccepted', position, gap, message }
    : { type: 'MessageAccepted', position, gap, message };
}

/** What a message counts towards its owner's quota. */
export function quotaBytesOf({ content, publisherId, signature }: SignedMessage): number {
  return content.length + publisherId.length + signature.length;
}

export function remainsOfMessage(event: Accepted): Buffer {
  return encode(messageRemains, { ...event, size: quotaBytesOf(event.message) });
}

export const erasingMessages: Erasing = {
  tag: ERASURE_TAG,
  erasedBy: (erasure) =>
    (decode(messageEvent, erasure, 'event') as MessageLogEvent<'MessagesErased'>).messages,
  remainsOf(encoded) {
    const event = attempt(() => decode(messageEvent, encoded, 'event'));
    return event instanceof Refusal || !isAccepted(event) ? null : remainsOfMessage(event);
  },
};
