import { at, collect, mapAhead } from '../../../base/collections.ts';
import type { Shard } from '../../../cluster/logs.ts';
import { decode } from '../../../codec/codec.ts';
import type { Accepted, MessageLogEvent } from '../../../events/messages.ts';
import { isAccepted, messageEvent, messageShardOf } from '../../../events/messages.ts';
import { noSuchPartition } from '../../../formats/streams/message.ts';
import { ENTRY_OVERHEAD_BYTES } from '../../../log/entry.ts';
import { excerptOf } from '../../../log/entry-excerpt.ts';
import { readAppliedEntry } from '../../../log/log-tree.ts';
import type { ErasedRun } from '../../../projections/messages/erased-messages.ts';
import type { StreamPart } from '../../../projections/messages/rows.ts';
import type { MessagePage, PageErasure, PageQuery } from '../../../proofs/message-page.ts';
import { ERASURES_PER_PAGE_MAX } from '../../../proofs/message-page.ts';
import { Registry, streamNotFound } from '../../../rules/ledger/streams/registry.ts';
import type { MessageDeps } from './shards.ts';
import { blankWithoutErasure, latestShardOf } from './shards.ts';

type CachedEntry = Awaited<ReturnType<typeof readAppliedEntry>>;

/** Live subscribers all want the same few entries. Each has at most 512 KiB. */
const ENTRIES_CACHED_MAX = 48;
const ENTRIES_AHEAD = 8;
/** In JSON a byte takes up to two. */
const PAGE_SHARE_OF_PAYLOAD = 0.4;
const MESSAGE_JSON_BYTES = 200;
const ERASURE_JSON_BYTES = 2048;

/** Reads pages of messages from their log. An entry is served only if it is the one that was verified. */
export class MessageHistory {
  private readonly cached = new Map<string, Promise<CachedEntry>>();

  constructor(private readonly deps: MessageDeps) {}

  async page(query: PageQuery & { fresh: boolean }): Promise<MessagePage> {
    const { ledger, ledgerRunner, logs } = this.deps;
    const shards = await logs.shardsOf('messages');
    const shard = at(shards, messageShardOf(query, shards.length));
    if (query.fresh) await Promise.all([ledgerRunner.sync(), shard.runner.sync()]);
    const stream = await new Registry(ledger).stream(query.streamId);
    if (!stream) throw streamNotFound(query.streamId);
    const head = await shard.state.headOf(query, stream.generation);
    // A partition that was given up keeps its messages.
    if (query.partition >= stream.partitions && head.first === head.next)
      throw noSuchPartition(query.partition, stream.partitions);
    const wanted =
      query.since !== null
        ? await shard.state.positionAt(query, query.since, head.next)
        : query.last !== null
          ? head.next - query.last
          : query.from;
    const first = Math.max(head.first, wanted ?? 0);
    const { entries, ranges } = await this.read(shard, query, first, head.next);
    const keptEnd = await shard.state.erasedIn(query).keptEnd(head.first, head.next);
    const erased = ranges.length > 0 || keptEnd < head.next ? { keptEnd, ranges } : null;
    return { first, end: head.next, entries, erased };
  }

  /** Where the erasure stands that names this position. */
  async erasureAt(part: StreamPart, position: number): Promise<{ entry: number; event: number } | null> {
    const shard = await latestShardOf(this.deps, part);
    const run = await shard.state.erasedIn(part).next(position);
    return run && run.from <= position ? run : null;
  }

  private async read(
    shard: Shard<'messages'>,
    query: PageQuery,
    first: number,
    end: number,
  ): Promise<{ entries: MessagePage['entries']; ranges: PageErasure[] }> {
    const page = { entries: [] as MessagePage['entries'], ranges: [] as PageErasure[] };
    const room = { bytes: this.deps.messenger.bus.payloadBytesMax * PAGE_SHARE_OF_PAYLOAD, isEmpty: true };
    const positions = shard.state.erasedIn(query);
    for (let [next, left] = [first, query.limit]; next < end && left > 0 && room.bytes > 0; ) {
      const erased = await positions.nextStretch(next);
      if (erased && erased.from <= next) {
        if (page.ranges.length === ERASURES_PER_PAGE_MAX) break;
        const range = await this.erasure(shard, query, { ...erased, from: next });
        room.bytes -= (range.proof?.event.length ?? 0) + ERASURE_JSON_BYTES;
        if (room.bytes < 0 && !room.isEmpty) break;
        page.ranges.push(range);
        next = erased.to;
      } else {
        const until = Math.min(end, next + left, erased?.from ?? end);
        page.entries.push(...(await this.entries(shard, query, { first: next, end: until }, room)));
        [next, left] = [until, left - (until - next)];
      }
      room.isEmpty = false;
    }
    return page;
  }

  /** If not all fit, it leaves no room. */
  private async entries(
    shard: Shard<'messages'>,
    query: PageQuery,
    { first, end }: { first: number; end: number },
    room: { bytes: number; isEmpty: boolean },
  ): Promise<MessagePage['entries']> {
    const entries: MessagePage['entries'] = [];
    const runs = (await collect(shard.state.runs(query, first, end - first))).filter(
      (run) => run.first < end,
    );
    for await (const { run, entry } of mapAhead(runs, ENTRIES_AHEAD, async (run) => ({
      run,
      entry: await this.entry(shard, run.entry),
    }))) {
      const indexes = run.events.slice(Math.max(0, first - run.first), end - run.first);
      const events: Accepted[] = [];
      for (const index of indexes) {
        const encoded = at(entry.events, index);
        room.bytes -= encoded.length + MESSAGE_JSON_BYTES;
        if (room.bytes < 0 && !room.isEmpty) break;
        events.push(this.acceptedIn(shard, run.entry, encoded));
        room.isEmpty = false;
      }
      if (events.length === 0) break;
      const proof = query.proofs ? excerptOf(entry, entry.leaves, indexes.slice(0, events.length)) : null;
      entries.push({ time: run.time, events, proof });
      room.bytes -= proof ? ENTRY_OVERHEAD_BYTES + proof.hashes.length * 32 : 0;
      if (room.bytes < 0) break;
    }
    return entries;
  }

  private acceptedIn(shard: Shard<'messages'>, index: number, encoded: Buffer): Accepted {
    const event = decode(messageEvent, encoded, 'event');
    if (isAccepted(event)) return event;
    // Another archive may have the entry whole.
    this.cached.delete(`${shard.state.log} ${index}`);
    throw blankWithoutErasure(shard.state.log, index);
  }

  private async erasure(
    shard: Shard<'messages'>,
    { proofs }: PageQuery,
    run: ErasedRun,
  ): Promise<PageErasure> {
    const entry = await this.entry(shard, run.entry);
    const event = at(entry.events, run.event);
    const { reason } = decode(messageEvent, event, 'event') as MessageLogEvent<'MessagesErased'>;
    const proof = proofs ? { event, entry: excerptOf(entry, entry.leaves, [run.event]) } : null;
    return { from: run.from, to: run.to, erasedAt: run.time, byAge: run.byAge, reason, proof };
  }

  private entry({ runner: { log, tree } }: Shard<'messages'>, index: number): Promise<CachedEntry> {
    const name = `${log.name} ${index}`;
    const entry = this.cached.get(name) ?? readAppliedEntry(log, tree, index);
    this.cached.delete(name);
    this.cached.set(name, entry);
    entry.catch(() => this.cached.delete(name));
    if (this.cached.size > ENTRIES_CACHED_MAX) this.cached.delete(this.cached.keys().next().value as string);
    return entry;
  }
}
