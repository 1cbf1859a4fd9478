import type { Codec } from '../codec/codec.ts';
import {
  bytes,
  hash32,
  oneOf,
  prefixedBlob,
  signature,
  text,
  uint,
  uint64,
  uintUpTo,
} from '../codec/codec.ts';
import type { TypeOf, VariantOf } from '../codec/composite.ts';
import { list, optional, struct, union } from '../codec/composite.ts';
import { columns, packed, table } from '../codec/table.ts';
import { SIGNATURE_BYTES } from '../formats/keys/identity.ts';
import { ADDRESS_BYTES } from '../formats/swarm/chunk.ts';
import { REDUNDANCY_LEVELS, type RedundancyLevel } from '../formats/swarm/redundancy/levels.ts';
import type { RootCopy } from '../formats/swarm/redundancy/root-copy.ts';
import type { Postage } from '../formats/swarm/stamp.ts';
import { RUN_SLOTS_MAX, UPLOAD_ID_BYTES } from '../formats/swarm/stamp.ts';

// The events of a stamps log: batch slots, uploads, pins, tags, single-owner addresses and copies of roots.

export const stampLogName = (shard: number): string => `stamps-${shard}`;
export const isStampLog = (log: string): boolean => /^stamps-\d+$/.test(log);

export const uploadId = bytes(UPLOAD_ID_BYTES);
export const addresses = packed(columns.hash32, RUN_SLOTS_MAX);

export const erasureReason = text(1024);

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

export const ROOT_COPIES_MAX = 256;
export const redundancyLevel = uintUpTo(REDUNDANCY_LEVELS.length - 1) as Codec<RedundancyLevel>;
export const rootCopy: Codec<RootCopy> = struct({ root: hash32, copy: hash32, level: redundancyLevel });
export const rootCopies = list(rootCopy, ROOT_COPIES_MAX);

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
  /** These chunks lose their stamps from this batch, and every node destroys those that nothing else holds. */
  SlotsErased: [53, { batchId: hash32, addresses }, { since: 2 }],
  /** The same for the chunks of a pin, which is removed. */
  PinErased: [54, { uploadId, reference: hash32, reason: erasureReason }, { since: 2 }],
  /** It follows the last `SlotsErased` of a file, if all of the file's chunks were found. */
  FileErased: [55, { batchId: hash32, reference: hash32, size: uint, reason: erasureReason }, { since: 2 }],
  /** It precedes a file's first `SlotsErased`, after which nobody can tell whether its tree was whole. */
  ErasureBegun: [
    58,
    { batchId: hash32, reference: hash32, reason: erasureReason, branchesMissing: uint },
    { since: 2 },
  ],
  /** Where to look for a second copy of each root. It pays for nothing, and a reader hashes what it finds there. */
  RootsCopied: [57, { roots: rootCopies }, { since: 2 }],
});

export type StampEvent<Type extends TypeOf<typeof stampEvent> = TypeOf<typeof stampEvent>> = VariantOf<
  typeof stampEvent,
  Type
>;
