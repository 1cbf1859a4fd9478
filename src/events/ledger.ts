import {
  account,
  bool,
  bytes,
  type Codec,
  hash32,
  oneOf,
  prefixedBlob,
  signature,
  text,
  uint,
  uint64,
  uint256,
  type Value,
} from '../codec/codec.ts';
import { list, optional, struct, union } from '../codec/composite.ts';
import { bytesColumn, columns, packed, table } from '../codec/table.ts';
import { SIGNATURE_BYTES } from '../formats/keys/identity.ts';
import { signedMessage } from '../formats/streams/message.ts';
import { ADDRESS_BYTES } from '../formats/swarm/chunk.ts';
import { type Area, BINS } from '../formats/swarm/overlay.ts';
import { type Postage, RUN_SLOTS_MAX, UPLOAD_ID_BYTES } from '../formats/swarm/stamp.ts';
import { signedCommand } from './commands.ts';
import { effect } from './effects.ts';

// Every event that Skep records. Each is a past-tense fact, with a tag that is unique across logs.

export const REPLICAS_MAX = 16;
export const logName = text(80);

export const uploadId = bytes(UPLOAD_ID_BYTES);
export const addresses = packed(columns.hash32, RUN_SLOTS_MAX);

export const postage: Codec<Postage> = struct({
  form: oneOf('run', 'bee'),
  batchId: hash32,
  uploadId,
  slots: table(
    { address: columns.hash32, bucket: columns.uint32, position: columns.uint32, timestamp: columns.uint64 },
    RUN_SLOTS_MAX,
  ),
  signature: prefixedBlob(SIGNATURE_BYTES + ADDRESS_BYTES),
});

/** Where a chunk's payload lies in the slot files, and the rest of its body. */
export type Place = { slot: number; span: bigint; length: number };
const places = table<Place>(
  { slot: columns.uint48, span: columns.uint64, length: columns.uint16 },
  RUN_SLOTS_MAX,
);

/** One reason to keep a chunk: one stamp from one batch, given by one upload. */
export type HoldId = { address: Buffer; batchId: Buffer; uploadId: Buffer; timestamp: bigint };
export const HOLDS_MAX = 1024;
export const holdIds = table<HoldId>(
  {
    address: columns.hash32,
    batchId: columns.hash32,
    uploadId: bytesColumn(UPLOAD_ID_BYTES),
    timestamp: columns.uint64,
  },
  HOLDS_MAX,
);

export const area: Codec<Area> = struct({ overlay: hash32, replicas: uint, populations: list(uint, BINS) });

/** Part of a peer's sync stream. `epoch` names the history in which its positions count. */
export const streamSection = struct({ stream: text(64), epoch: hash32, from: uint, to: uint, root: hash32 });

export const clusterParameters = struct({
  name: text(32),
  wallet: account,
  admin: account,
  replicas: uint,
  stampShards: uint,
  messageShards: uint,
  blockTimeMs: uint,
  minimumValidityBlocks: uint,
  price: uint256,
});

export const GENESIS_ACCOUNTS_MAX = 1000;
/** One more, for the wallet. */
const holdings = list(struct({ account, amount: uint256 }), GENESIS_ACCOUNTS_MAX + 1);
const holders = list(account, GENESIS_ACCOUNTS_MAX);
export const allocation = struct({
  balances: holdings,
  legacyBalances: holdings,
  minters: holders,
  oracles: holders,
});

export const ledgerEvent = union({
  ClusterFounded: [1, { parameters: clusterParameters, allocation }],
  /** Replay decides the effects again from the signed command, and so checks authority too. */
  CommandApplied: [2, { cause: signedCommand, sender: account, effects: list(effect, 16) }],
  /** Written by the drained member itself, once it holds no reserve. */
  MemberLeft: [5, { overlay: hash32 }],
  /** Written by a member that has not heard from this one for long. Its chunks are placed elsewhere. */
  MemberAbsent: [6, { overlay: hash32 }],
  MemberReturned: [7, { overlay: hash32 }],
  BatchExpired: [11, { batchId: hash32 }],
  /** The Merkle root of another log's first `size` entries. */
  LogAnchored: [20, { log: logName, size: uint, root: hash32 }],
  /** The entry's signer holds this many of the log's first messages in a verified archive. */
  LogArchived: [21, { log: logName, messages: uint }],
  /** The log's stream may drop this many of its first messages. */
  LogTrimmed: [22, { log: logName, messages: uint }],
});

export const ownerChunk = { identifier: hash32, signature, wrapped: hash32 };

/** Chunks of a deferred upload, which stand in that node's push index between these ids. */
export const unsyncedRange = struct({ node: hash32, after: uint, last: uint, count: uint });

/** `id` keeps a repeated request from counting twice. `seen` are the repeats among the `split` chunks. */
export const tagProgress = {
  uid: uint,
  id: bytes(8),
  split: uint,
  seen: uint,
  unsynced: optional(unsyncedRange),
  reference: optional(hash32),
};

export const stampEvent = union({
  /**
   * In a mutable batch, `overwritten` are the chunks that lose their slots to these, and `renewed` those
   * that keep an earlier slot and now belong to this upload, which will not overwrite them.
   */
  SlotsIssued: [
    40,
    {
      batchId: hash32,
      uploadId,
      timestamp: uint64,
      slots: table({ address: columns.hash32, position: columns.uint32 }, RUN_SLOTS_MAX),
      overwritten: addresses,
      renewed: addresses,
    },
  ],
  /** A slot that the batch's owner chose and signed elsewhere. */
  StampClaimed: [41, { postage, overwritten: optional(hash32) }],
  UploadOpened: [42, { batchId: hash32, uploadId, node: hash32 }],
  UploadCompleted: [43, { batchId: hash32, uploadId, reference: hash32, size: uint }],
  UploadAbandoned: [44, { batchId: hash32, uploadId }],
  /** Chunks of a pin that is being made, as an open upload of the pins' batch. */
  ChunksPinned: [45, { uploadId, addresses }],
  Pinned: [46, { uploadId, reference: hash32 }],
  Unpinned: [47, { uploadId, reference: hash32 }],
  /** The single-owner address now stands for this chunk, which the batch pays for. */
  OwnerChunkWritten: [48, { reference: hash32, batchId: hash32, ...ownerChunk }],
  TagCreated: [50, { uid: uint }],
  TagAdvanced: [51, tagProgress],
  TagDeleted: [52, { uid: uint }],
});

export const nodeEvent = union({
  /** Also a fence: once it stands, no append of an earlier process can land. */
  NodeStarted: [60, { version: text(32) }],
  /** `places` runs parallel to the postage's slots. Holds enter the push index if `deferred`, or outside the area. */
  ChunksStored: [61, { postage, places, deferred: bool }],
  /** Every other replica signed for these holds. If `handedOver`, this node is none and gives them up. */
  ChunksSynced: [62, { holds: holdIds, receipts: list(signature, REPLICAS_MAX), handedOver: bool }],
  ChunksAccessed: [63, { addresses }],
  ChunksEvicted: [64, { addresses }],
  /** The upload completed, so its holds stand. */
  UploadKept: [65, { batchId: hash32, uploadId }],
  UploadDropped: [66, { batchId: hash32, uploadId }],
  /** All holds of a dropped upload have been released. */
  UploadCleared: [75, { batchId: hash32, uploadId }],
  /** Frees the chunks of one `ChunksStored`, after their batch expired or their upload was dropped. */
  HoldsReleased: [67, { batchId: hash32, uploadId, page: uint }],
  /** Bytes from a peer, without postage: a repair if the chunk is held, and cache otherwise. */
  ChunksFetched: [68, { addresses, places }],
  /** The bytes in these slots no longer hash to their addresses. */
  ChunksLost: [69, { chunks: table({ address: columns.hash32, slot: columns.uint48 }, RUN_SLOTS_MAX) }],
  /** It also voids all sync intervals, which only say what was fetched for the area before. */
  AreaChanged: [70, { area: optional(area) }],
  /** Holds outside the area enter the push index. */
  HoldsDisplaced: [71, { holds: holdIds }],
  AreaSwept: [72, { areaVersion: uint }],
  /** The peer signed that it offered this section, and this node that it took what it needed of it. */
  SectionSynced: [
    73,
    { peer: hash32, areaVersion: uint, section: streamSection, handover: signature, takeover: signature },
  ],
  /** The price of retrievals served to a peer and by it, and its deliveries that were refused. */
  PeerAccounted: [74, { peer: hash32, earned: uint, spent: uint, faults: uint }],
});

export const messageEvent = union({
  /** `position` counts the messages of its partition. With `gap`, the one that it names as its last never came. */
  MessageAccepted: [100, { position: uint, gap: bool, message: signedMessage }],
});

export type ClusterParameters = Value<typeof clusterParameters>;
export type Allocation = Value<typeof allocation>;
export type StreamSection = Value<typeof streamSection>;
export type LedgerEvent = Value<typeof ledgerEvent>;
export type StampEvent = Value<typeof stampEvent>;
export type NodeEvent = Value<typeof nodeEvent>;
export type MessageLogEvent = Value<typeof messageEvent>;
export type SkepEvent = LedgerEvent | StampEvent | NodeEvent | MessageLogEvent;
export type EventOf<Type extends SkepEvent['type']> = Extract<SkepEvent, { type: Type }>;

/** For a log's message headers. A command counts as what it did. */
export function typesOf(event: { type: string; effects?: { type: string }[] }): string[] {
  return event.effects?.length ? event.effects.map(({ type }) => type) : [event.type];
}

export const EVENT_TYPES: string[] = [ledgerEvent, effect, stampEvent, nodeEvent, messageEvent].flatMap(
  ({ types }) => types,
);
