import { bool, type Codec, type Json, type Struct, uint, uintUpTo, type Value } from '../codec/codec.ts';
import { list, optional, struct, withDefault } from '../codec/composite.ts';
import { messageEvent } from '../events/messages.ts';
import { messageJson, partition, streamId } from '../formats/streams/message.ts';
import { ENTRY_EVENTS_MAX } from '../log/entry.ts';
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

const pageEntry = struct({
  time: uint,
  events: list(messageEvent, ENTRY_EVENTS_MAX),
  proof: optional(entryExcerpt),
});
const pageFields = struct({ first: uint, end: uint, entries: list(pageEntry, PAGE_MESSAGES_DEFAULT) });

/** Consecutive messages of one partition from `first` on. The partition reaches to `end`. */
export type MessagePage = Value<typeof pageFields>;

export function nextAfter({ first, entries }: MessagePage): number {
  return entries.reduce((next, { events }) => next + events.length, first);
}

/** JSON lists the messages in one row, and the proofs apart. Only nodes read pages back, in RLP. */
export const messagePage: Codec<MessagePage> = {
  ...pageFields,
  toJson(page) {
    const messages = page.entries.flatMap(({ time, events }) =>
      events.map((event) => messageJson(event.message, { ...event, acceptedAt: time })),
    );
    const proofs = page.entries.flatMap(({ proof }) => (proof ? [entryExcerpt.toJson(proof)] : []));
    return {
      messages,
      next: nextAfter(page),
      first: page.first,
      end: page.end,
      ...(proofs.length > 0 ? { proofs } : {}),
    } as Json;
  },
};
