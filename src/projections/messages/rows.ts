import { sha256 } from '../../base/bytes.ts';
import { collect } from '../../base/collections.ts';
import { decode, uint, type Value } from '../../codec/codec.ts';
import { struct } from '../../codec/composite.ts';
import { bytesColumn, columns, packed, table } from '../../codec/table.ts';
import type { MessageHeader, MessageRef, SignedMessage } from '../../formats/streams/message.ts';
import { chainNameOf } from '../../formats/streams/message.ts';
import { ENTRY_EVENTS_MAX } from '../../log/entry.ts';
import type { KeyValueReader } from '../../storage/key-value.ts';
import { keyOf, numberBytes, registerSpaces } from '../../storage/keys.ts';
import type { LedgerView } from '../ledger/ledger-view.ts';

export const MESSAGE_SPACES = registerSpaces({
  partitionHead: 0x50,
  messageRun: 0x51,
  chainHead: 0x52,
  chainRun: 0x53,
  messageErasure: 0x54,
  agedMessages: 0x55,
  messageBlank: 0x56,
  messageCount: 0x57,
  groupKey: 0x5a,
  wrappedKey: 0x5b,
  keyInOrder: 0x5c,
  keyInUse: 0x5d,
  keyShare: 0x5e,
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
  /** The bytes that one account's streams have in a shard. */
  usage: (shard: number, owner: Buffer): Buffer => keyOf(MESSAGE_SPACES.messageCount, shard, owner),
  /** The index of the shard's last entry with an erasure. */
  lastErasure: (shard: number): Buffer => keyOf(MESSAGE_SPACES.messageCount, shard),
};

/** It stands for the fingerprint of an erased message, from which its content could otherwise be guessed. */
export const NO_FINGERPRINT = Buffer.alloc(8);

export function chainKeyOf(message: MessageHeader): Buffer {
  return sha256(Buffer.from(chainNameOf(message)));
}

export function fingerprintOf({ content }: SignedMessage): Buffer {
  return sha256(content).subarray(0, 8);
}

/** The head as the stream's present generation sees it. */
export function headIn(generation: number, stored: PartitionHead | null): PartitionHead {
  const next = stored?.next ?? 0;
  return stored?.generation === generation ? stored : { generation, first: next, next };
}

/** From the run that has this position on. */
export async function* runsFrom(
  store: KeyValueReader,
  part: StreamPart,
  position: number,
  limit: number,
): AsyncGenerator<MessageRun> {
  const prefix = keyOf(MESSAGE_SPACES.messageRun, partKeyOf(part));
  for await (const { value } of store.scan({ prefix, start: numberBytes(position), limit }))
    yield decode(runRecord, value, 'run');
}

/** The stored run of a chain that has this reference, if any does. */
export async function chainRunAt(
  store: KeyValueReader,
  chainKey: Buffer,
  ref: MessageRef,
): Promise<{ key: Buffer; value: Buffer } | null> {
  const prefix = keyOf(MESSAGE_SPACES.chainRun, chainKey);
  const start = messageKeys.chainRun(chainKey, ref).subarray(prefix.length);
  return (await collect(store.scan({ prefix, start, limit: 1 })))[0] ?? null;
}

export type ShardBase = { store: KeyValueReader; ledger: LedgerView; shard: number };
