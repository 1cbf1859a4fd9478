import { hex, sha256 } from '../base/bytes.ts';
import type { Codec, Value } from '../codec/codec.ts';
import { bool, encode, hash32, signature, text, uint, uint64 } from '../codec/codec.ts';
import type { TypeOf, VariantOf } from '../codec/composite.ts';
import { inJsonAs, list, optional, struct, union } from '../codec/composite.ts';
import { bytesColumn, columns, table } from '../codec/table.ts';
import { cheque } from '../formats/swarm/incentives/cheque.ts';
import type { Area } from '../formats/swarm/overlay.ts';
import { BINS } from '../formats/swarm/overlay.ts';
import { RUN_SLOTS_MAX, UPLOAD_ID_BYTES } from '../formats/swarm/stamp.ts';
import { logName } from '../log/names.ts';
import { REPLICAS_MAX } from './ledger.ts';
import { addresses, postage, uploadId } from './stamps.ts';

// The events of a node's own log: which chunks it has, where, and why.

const NODE_LOG = 'node-';

export const nodeLogName = (overlay: Buffer): string => NODE_LOG + hex(overlay);
export const isNodeLog = (log: string): boolean => log.startsWith(NODE_LOG);
export const overlayOfNodeLog = (log: string): Buffer => Buffer.from(log.slice(NODE_LOG.length), 'hex');

/** Where a chunk's payload lies in the slot files, and the rest of its body. */
export type Place = { slot: number; span: bigint; length: number };
const places = table<Place>(
  { slot: columns.uint48, span: columns.uint64, length: columns.uint16 },
  RUN_SLOTS_MAX,
);

/** A stamp reference is one reason to keep a chunk: one stamp from one batch, given by one upload. */
export type StampRefId = { address: Buffer; batchId: Buffer; uploadId: Buffer; timestamp: bigint };
export const STAMP_REFS_MAX = 1024;
export const stampRefIds = table<StampRefId>(
  {
    address: columns.hash32,
    batchId: columns.hash32,
    uploadId: bytesColumn(UPLOAD_ID_BYTES),
    timestamp: columns.uint64,
  },
  STAMP_REFS_MAX,
);

export const stampRefs = inJsonAs('holds', stampRefIds);

export const area: Codec<Area> = struct({ overlay: hash32, replicas: uint, populations: list(uint, BINS) });

/** Part of a peer's sync stream. `epoch` names the history in which its positions count. */
export const streamSection = struct({ stream: text(64), epoch: hash32, from: uint, to: uint, root: hash32 });

export const nodeEvent = union({
  /** Also a fence: once it stands, no append of an earlier process can succeed. */
  NodeStarted: [60, { version: text(32) }],
  /**
   * `places` runs parallel to the postage's slots. Stamp references enter the push index if `deferred`, or
   * outside the area.
   */
  ChunksStored: [61, { postage, places, deferred: bool }],
  /**
   * Every other replica signed for these stamp references. `handedOver` means that this node is not one of
   * the replicas, so it releases its own copies.
   */
  ChunksSynced: [62, { stampRefs, receipts: list(signature, REPLICAS_MAX), handedOver: bool }],
  ChunksAccessed: [63, { addresses }],
  ChunksEvicted: [64, { addresses }],
  /** The upload completed, so its stamp references stand. */
  UploadKept: [65, { batchId: hash32, uploadId }],
  UploadDropped: [66, { batchId: hash32, uploadId }],
  /** All stamp references of a dropped upload have been released. */
  UploadCleared: [75, { batchId: hash32, uploadId }],
  /** Frees the chunks of one `ChunksStored`, after their batch expired or their upload was dropped. */
  HoldsReleased: [67, { batchId: hash32, uploadId, page: uint }],
  /** Bytes from a peer, without postage: a repair if the chunk is held, and cache otherwise. */
  ChunksFetched: [68, { addresses, places }],
  /** The bytes in these slots no longer hash to their addresses. */
  ChunksLost: [69, { chunks: table({ address: columns.hash32, slot: columns.uint48 }, RUN_SLOTS_MAX) }],
  /** It also voids all sync intervals, which only say what was fetched for the area before. */
  AreaChanged: [70, { area: optional(area) }],
  /** Stamp references outside the area enter the push index. */
  HoldsDisplaced: [71, { stampRefs }],
  AreaSwept: [72, { areaVersion: uint }],
  /** The peer signed that it offered this section, and this node that it took what it needed of it. */
  SectionSynced: [
    73,
    { peer: hash32, areaVersion: uint, section: streamSection, handover: signature, takeover: signature },
  ],
  /** The price of retrievals served to a peer and by it, and its deliveries that were refused. */
  PeerAccounted: [74, { peer: hash32, earned: uint, spent: uint, faults: uint }],
  /**
   * These chunks are never cache again. With `stamps`, their stamp references from that batch are void, up to
   * that timestamp.
   */
  ChunksErased: [
    76,
    { addresses, stamps: optional(struct({ batchId: hash32, through: uint64 })) },
    { since: 2 },
  ],
  /** The node has carried out that log's first erasures, and has overwritten its free slots since. */
  ErasuresFinished: [77, { log: logName, count: uint }, { since: 2 }],
  /** The node has dropped the first uploads that this vaults log released. */
  ReleasesFinished: [78, { log: logName, count: uint }, { since: 2 }],
  ChequeIssued: [85, { peer: hash32, cheque }, { since: 2 }],
  ChequeReceived: [86, { peer: hash32, cheque }, { since: 2 }],
  /** `total` is all the debt that this node has let the peer off as time went by. */
  AllowanceGiven: [87, { peer: hash32, total: uint }, { since: 2 }],
  /** `total` is all that the peer has let this node off. */
  AllowanceTaken: [88, { peer: hash32, total: uint }, { since: 2 }],
});

export type StreamSection = Value<typeof streamSection>;
export type NodeEvent<Type extends TypeOf<typeof nodeEvent> = TypeOf<typeof nodeEvent>> = VariantOf<
  typeof nodeEvent,
  Type
>;

/** What a node's collector signs, so that nobody else can make the node skip an erasure. */
export function progressDigest(event: NodeEvent): Buffer {
  return sha256(Buffer.from('skep progress 1\n'), encode(nodeEvent, event));
}
