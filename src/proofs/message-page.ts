import {
  base64Blob,
  bool,
  type Codec,
  type Json,
  type Struct,
  uint,
  uintUpTo,
  type Value,
} from '../codec/codec.ts';
import { extensible, list, optional, struct, withDefault } from '../codec/composite.ts';
import type { Accepted, MessageLogEvent } from '../events/messages.ts';
import { messageEvent } from '../events/messages.ts';
import { erasureReason } from '../events/stamps.ts';
import { messageJson, partition, streamId } from '../formats/streams/message.ts';
import { ENTRY_BYTES_MAX, ENTRY_EVENTS_MAX } from '../log/entry.ts';
import { entryExcerpt } from '../log/entry-excerpt.ts';

export const PAGE_MESSAGES_DEFAULT = 1000;

/** Where to start in a partition: at a position, at a time of acceptance, or that many before the end. */
export const pageQuery = {
  streamId,
  partition: withDefault(partition, 0),
  from: optional(uint),
  since: optional(uint),
  last: optional(uint),
  limit: withDefault(uintUpTo(PAGE_MESSAGES_DEFAULT), PAGE_MESSAGES_DEFAULT),
  proofs: withDefault(bool, false),
};
export type PageQuery = Struct<typeof pageQuery>;

export const ERASURES_PER_PAGE_MAX = 16;

const pageEntry = struct({
  time: uint,
  events: list(messageEvent as Codec<Accepted>, ENTRY_EVENTS_MAX),
  proof: optional(entryExcerpt),
});

/** The positions from `from` up to `to` are erased. `event` is the `MessagesErased` that says so. */
export const pageErasure = struct({
  from: uint,
  to: uint,
  erasedAt: uint,
  byAge: bool,
  reason: erasureReason,
  proof: optional(struct({ event: base64Blob(ENTRY_BYTES_MAX), entry: entryExcerpt })),
});
export type PageErasure = Value<typeof pageErasure>;

/** `keptEnd` is the position after the last message that is not erased. */
const pageFields = extensible(
  { first: uint, end: uint, entries: list(pageEntry, PAGE_MESSAGES_DEFAULT) },
  { erased: struct({ keptEnd: uint, ranges: list(pageErasure, ERASURES_PER_PAGE_MAX) }) },
);

/** Consecutive positions of one partition from `first` on. The partition reaches to `end`. */
export type MessagePage = Value<typeof pageFields>;

export function nextAfter({ first, entries, erased }: MessagePage): number {
  const lastMessage = entries.at(-1)?.events.at(-1)?.position ?? -1;
  return Math.max(first, lastMessage + 1, erased?.ranges.at(-1)?.to ?? 0);
}

/**
 * JSON lists the messages in one row, and the proofs apart. Only nodes read pages back, in RLP. Its `end` leaves out
 * erased messages at the end, for which a client of release 1 would wait for ever. `positions` counts those too.
 */
export const messagePage: Codec<MessagePage> = {
  ...pageFields,
  toJson(page) {
    const { first, end, entries, erased } = page;
    const messages = entries.flatMap(({ time, events }) =>
      events.map((event) => messageJson(event.message, { ...event, acceptedAt: time })),
    );
    const proofs = entries.flatMap(({ proof }) => (proof ? [entryExcerpt.toJson(proof)] : []));
    return {
      messages,
      next: nextAfter(page),
      first,
      end: erased?.keptEnd ?? end,
      ...(proofs.length > 0 ? { proofs } : {}),
      ...(erased && { erased: erased.ranges.map(pageErasure.toJson), positions: end }),
    } as Json;
  },
};

/** Whether the event says that these positions are erased. One by age vouches for all before it too. */
export function erasesRange(
  event: MessageLogEvent<'MessagesErased'>,
  { from, to }: { from: number; to: number },
): boolean {
  return from < to && to <= event.first + event.messages.length && (event.byAge || from >= event.first);
}
