import { blob, bool, hash32, oneOf, signature, text, uint, uintUpTo, type Value } from '../../codec/codec.ts';
import { extensible, inJsonAs, list, optional, struct, union } from '../../codec/composite.ts';
import { columns, packed } from '../../codec/table.ts';
import { area, STAMP_REFS_MAX, stampRefs, streamSection } from '../../events/localstore.ts';
import { addresses, unsyncedRange } from '../../events/stamps.ts';
import { logName } from '../../log/names.ts';
import { LOG_KINDS } from '../../projections/log-kinds.ts';
import { TAG_RANGES_MAX } from '../../projections/stamps/rows.ts';
import { SHARDS_MAX } from '../../rules/ledger/commands.ts';
import { PRIORITIES } from '../scheduler.ts';
import { endpointsOf } from './endpoint.ts';
import { ACTOR_NAMES } from './roles.ts';
import { chunkBodies, FRAME_CHUNKS_MAX, stampedChunks } from './stamped-chunks.ts';

export const HOPS_MAX = 2;
/** How long `next` waits for news on a live stream. */
export const LONG_POLL_MS = 20_000;

const priority = oneOf(...PRIORITIES);
const stampedRuns = inJsonAs('parcels', list(stampedChunks, FRAME_CHUNKS_MAX));
/** `proof` is the sender's signature, so that a bad delivery counts against the right member. */
const signedBy = { sender: hash32, proof: signature };

const streamStep = union({
  /** `cursor` is how far the stream reaches now. */
  Offer: [1, { section: streamSection, stampRefs, handover: signature, cursor: uint }],
  /** Nothing new yet. Ask again. */
  Idle: [2, {}],
  /** A bounded subscription has reached its end. */
  Finished: [3, {}],
  /** The server has ended the subscription. */
  Quit: [4, {}],
});

export type StreamStep = Value<typeof streamStep>;

const syncer = endpointsOf('syncer');
export const SYNCER = {
  ping: syncer('ping', {}, {}, 3000),
  progress: syncer('progress', {}, { backlog: uint, pulledPerMinute: uint, rosterVersion: uint }, 1000),
  /** The paid chunks whose bytes are damaged here, and those that were lost with removed members. */
  losses: syncer('losses', {}, { damaged: uint, stranded: uint, example: optional(hash32) }, 1000),

  /** How many stamp references of each range are still in the push index, up to its count. */
  unsynced: syncer(
    'unsynced',
    { ranges: list(unsyncedRange, TAG_RANGES_MAX + 1) },
    { counts: list(uint, TAG_RANGES_MAX + 1) },
  ),
  /** Push sync of a fresh upload. The receipt covers all chunks but the refused, given by index. */
  push: syncer(
    'push',
    { ...signedBy, stamped: inJsonAs('parcel', stampedChunks) },
    { receipt: signature, refused: packed(columns.uint16, FRAME_CHUNKS_MAX) },
  ),
  /** Push sync from the push index. The receiver fetches what it lacks, and signs if it is a replica of all. */
  offer: syncer('offer', { ...signedBy, stampRefs }, { receipt: optional(signature) }, 60_000),
  deliver: syncer('deliver', { stampRefs }, { stampedRuns }),

  /** `lost` says that a replica knows one of the missing chunks, but has lost its bytes. */
  retrieve: syncer(
    'retrieve',
    { ...signedBy, addresses, hops: uintUpTo(HOPS_MAX), ledgerSize: uint, priority },
    { found: packed(columns.uint16, FRAME_CHUNKS_MAX), bodies: chunkBodies, lost: bool },
  ),

  // Pull sync
  streams: syncer(
    'streams',
    {},
    { streams: list(struct({ name: text(64), epoch: hash32, cursor: uint }), 256) },
  ),
  /** A new `session` ends the sender's earlier subscriptions, whose unsubscribes may have been lost. */
  subscribe: syncer(
    'subscribe',
    {
      ...signedBy,
      session: hash32,
      stream: text(64),
      epoch: hash32,
      from: uint,
      to: optional(uint),
      area,
      priority,
    },
    { subscription: hash32 },
  ),
  next: syncer('next', { subscription: hash32 }, { step: streamStep }, LONG_POLL_MS + 10_000),
  /** One frame's worth of the last offer: bit `i % 8` of byte `i / 8` stands for its stamp reference i. */
  want: syncer('want', { subscription: hash32, wanted: blob(STAMP_REFS_MAX / 8) }, { stampedRuns }),
  unsubscribe: syncer('unsubscribe', { subscription: hash32 }, {}, 3000),
};

export const heartbeat = extensible(
  {
    overlay: hash32,
    /** The others answer an arrival at once, with a welcome. Only ticks measure time. */
    occasion: oneOf('tick', 'arrival', 'welcome', 'departure'),
    roles: list(oneOf(...ACTOR_NAMES), ACTOR_NAMES.length),
    replayed: list(logName, Object.keys(LOG_KINDS).length * SHARDS_MAX),
    rosterVersion: uint,
    reserve: uint,
    unsynced: uint,
    /** The copies that this node knows it still has to make or fetch. */
    backlog: uint,
  },
  {
    /** The newest rules that it knows. It is sent once version 2 is in force. */
    rulesVersion: uint,
  },
);

export type Heartbeat = Value<typeof heartbeat>;
