import { at, collect, mapAhead } from '../../../base/collections.ts';
import type { Shard } from '../../../cluster/logs.ts';
import { decode } from '../../../codec/codec.ts';
import type { MessageLogEvent } from '../../../events/messages.ts';
import { messageEvent, messageShardOf } from '../../../events/messages.ts';
import { noSuchPartition } from '../../../formats/streams/message.ts';
import { ENTRY_OVERHEAD_BYTES } from '../../../log/entry.ts';
import { excerptOf } from '../../../log/entry-excerpt.ts';
import { readAppliedEntry } from '../../../log/log-tree.ts';
import type { MessagePage, PageQuery } from '../../../proofs/message-page.ts';
import { Registry, streamNotFound } from '../../../rules/ledger/registry.ts';
import type { MessageDeps } from './intake.ts';

type CachedEntry = Awaited<ReturnType<typeof readAppliedEntry>>;

/** Live subscribers all want the same few entries. Each has at most 512 KiB. */
const ENTRIES_CACHED_MAX = 48;
const ENTRIES_AHEAD = 8;
/** In JSON a byte takes up to two. */
const PAGE_SHARE_OF_PAYLOAD = 0.4;
const MESSAGE_JSON_BYTES = 200;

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
    return {
      first,
      end: head.next,
      entries: await this.entries(shard, query, first, Math.min(head.next, first + query.limit)),
    };
  }

  private async entries(
    shard: Shard<'messages'>,
    query: PageQuery,
    first: number,
    end: number,
  ): Promise<MessagePage['entries']> {
    const entries: MessagePage['entries'] = [];
    if (first >= end) return entries;
    const runs = (await collect(shard.state.runs(query, first, end - first))).filter(
      (run) => run.first < end,
    );
    let room = this.deps.messenger.bus.payloadBytesMax * PAGE_SHARE_OF_PAYLOAD;
    for await (const { run, entry } of mapAhead(runs, ENTRIES_AHEAD, async (run) => ({
      run,
      entry: await this.entry(shard, run.entry),
    }))) {
      const indexes = run.events.slice(Math.max(0, first - run.first), end - run.first);
      const events: MessageLogEvent[] = [];
      for (const index of indexes) {
        const encoded = at(entry.events, index);
        room -= encoded.length + MESSAGE_JSON_BYTES;
        if (room < 0 && entries.length + events.length > 0) break;
        events.push(decode(messageEvent, encoded, 'event'));
      }
      if (events.length === 0) break;
      const proof = query.proofs ? excerptOf(entry, entry.leaves, indexes.slice(0, events.length)) : null;
      entries.push({ time: run.time, events, proof });
      room -= proof ? ENTRY_OVERHEAD_BYTES + proof.hashes.length * 32 : 0;
      if (room < 0) break;
    }
    return entries;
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
