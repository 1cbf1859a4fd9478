import { sha256 } from '../base/bytes.ts';
import type { Value } from '../codec/codec.ts';
import { bool, uint } from '../codec/codec.ts';
import { union } from '../codec/composite.ts';
import { signedMessage } from '../formats/streams/message.ts';
import { shardOf } from '../log/names.ts';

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

export const messageEvent = union({
  /**
   * `position` counts the messages of its partition. With `gap`, the one that it names as its last never
   * came.
   */
  MessageAccepted: [100, { position: uint, gap: bool, message: signedMessage }],
});

export type MessageLogEvent = Value<typeof messageEvent>;
