import { sha256 } from '../../base/bytes.ts';
import { uint, type Value } from '../../codec/codec.ts';
import { struct } from '../../codec/composite.ts';
import { bytesColumn, columns, packed, table } from '../../codec/table.ts';
import type { MessageRef, SignedMessage } from '../../formats/streams/message.ts';
import { ENTRY_EVENTS_MAX } from '../../log/entry.ts';
import { keyOf, registerSpaces } from '../../storage/keys.ts';

export const MESSAGE_SPACES = registerSpaces({
  partitionHead: 0x50,
  messageRun: 0x51,
  chainHead: 0x52,
  chainRun: 0x53,
});

// Messages stay in their log. These rows say where, and there are a few for each entry, not each message.

/** `first` is where the stream's present generation began. Positions never start over. */
export const partitionRecord = struct({ generation: uint, first: uint, next: uint });

/** The messages of one partition in one entry: which of its events they are. */
export const runRecord = struct({
  first: uint,
  entry: uint,
  time: uint,
  events: packed(columns.uint16, ENTRY_EVENTS_MAX),
});

/** The messages of one chain in one entry, to tell a repeat from a rival. */
export type ChainLink = MessageRef & { position: number; fingerprint: Buffer };
export const chainRunRecord = table<ChainLink>(
  {
    timestamp: columns.uint48,
    sequenceNumber: columns.uint32,
    position: columns.uint48,
    fingerprint: bytesColumn(8),
  },
  ENTRY_EVENTS_MAX,
);

export type PartitionHead = Value<typeof partitionRecord>;
export type MessageRun = Value<typeof runRecord>;
export type StreamPart = { streamId: string; partition: number };

export function partKeyOf({ streamId, partition }: StreamPart): Buffer {
  return sha256(Buffer.of(partition), Buffer.from(streamId));
}

export const messageKeys = {
  partition: (partKey: Buffer): Buffer => keyOf(MESSAGE_SPACES.partitionHead, partKey),
  /** By its last position, so that a scan from any position starts at the run that has it. */
  run: (partKey: Buffer, last: number): Buffer => keyOf(MESSAGE_SPACES.messageRun, partKey, last),
  chain: (chainKey: Buffer): Buffer => keyOf(MESSAGE_SPACES.chainHead, chainKey),
  /** Likewise by its last reference. */
  chainRun: (chainKey: Buffer, { timestamp, sequenceNumber }: MessageRef): Buffer =>
    keyOf(MESSAGE_SPACES.chainRun, chainKey, timestamp, sequenceNumber),
};

export function fingerprintOf({ content }: SignedMessage): Buffer {
  return sha256(content).subarray(0, 8);
}

/** The head as the stream's present generation sees it. */
export function headIn(generation: number, stored: PartitionHead | null): PartitionHead {
  const next = stored?.next ?? 0;
  return stored?.generation === generation ? stored : { generation, first: next, next };
}
