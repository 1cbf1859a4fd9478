import { EMPTY, word } from '../../../base/bytes.ts';
import { at, collect } from '../../../base/collections.ts';
import { Refusal } from '../../../base/refusal.ts';
import type { Shard } from '../../../cluster/logs.ts';
import { growthSubject } from '../../../cluster/message-router.ts';
import { decode } from '../../../codec/codec.ts';
import type { ErasedMessage, MessageLogEvent } from '../../../events/messages.ts';
import {
  ERASED_PER_EVENT_MAX,
  isAccepted,
  messageEvent,
  messageShardOf,
  quotaBytesOf,
  remainsOfMessage,
} from '../../../events/messages.ts';
import { STREAM_SLOTS } from '../../../formats/ethereum/contracts.ts';
import { PARTITIONS_MAX } from '../../../formats/streams/message.ts';
import { digestOfBlank } from '../../../log/blanks.ts';
import { headerOf } from '../../../log/entry.ts';
import { readAppliedEntry } from '../../../log/log-tree.ts';
import type { StreamPart } from '../../../projections/messages/rows.ts';
import { chainKeyOf } from '../../../projections/messages/rows.ts';
import { detailsOf } from '../../../rules/ledger/streams/commands.ts';
import { Registry, streamNotFound } from '../../../rules/ledger/streams/registry.ts';
import type { MessageDeps } from './shards.ts';
import { blankWithoutErasure, latestShardOf } from './shards.ts';

type Range = StreamPart & { from: number; to: number };
type Cause = { byAge: boolean; reason: string };
type Erasure = MessageLogEvent<'MessagesErased'>;

/** A stream is looked at ten times within its retention, and at least once an hour. */
const SWEEPS_PER_RETENTION = 10;
const SWEEP_REST_MS_MAX = 3_600_000;

/** Records erasures of messages, on request and by age. The purger then removes their bytes. */
export class MessageEraser {
  /** By the place of a stream among those with a retention: its id, and when it was last looked at. */
  private readonly swept: { streamId: string; at: number }[] = [];

  constructor(private readonly deps: MessageDeps) {}

  /** The messages of a deleted stream can be erased too. */
  async erase({
    reason,
    ...range
  }: Range & { reason: string }): Promise<{ count: number; erasedAt: number }> {
    const { streamId, partition, from, to } = range;
    const shard = await latestShardOf(this.deps, range);
    const { generation } = await new Registry(this.deps.ledger).settings(streamId);
    if (generation === 0) throw streamNotFound(streamId);
    const { next } = await shard.state.headOf(range, generation);
    if (to > next) {
      const has = next === 0 ? 'no messages' : `positions 0 to ${next - 1}`;
      throw new Refusal(
        'not_found',
        `Partition ${partition} has ${has}, and none at ${to - 1}. Nothing was erased.`,
      );
    }
    const count = await this.eraseRange(shard, range, { byAge: false, reason });
    return { count, erasedAt: (await shard.state.erasedIn(range).next(from))?.time ?? 0 };
  }

  /** Erases by age, in the logs that this node serves. */
  async sweep(signal: AbortSignal): Promise<void> {
    const { ledger, messenger } = this.deps;
    if (ledger.rulesVersion < 2 || !messenger.bus.clock.isCertain) return;
    const registry = new Registry(ledger);
    const retained = registry.history(STREAM_SLOTS.retained);
    for (const count = await retained.length(); this.swept.length < count; ) {
      const { streamId } = await detailsOf(ledger, word(await retained.item(this.swept.length)));
      this.swept.push({ streamId, at: Number.NEGATIVE_INFINITY });
    }
    for (const stream of this.swept) {
      const { retainMs, generation } = await registry.settings(stream.streamId);
      const restMs = Math.min(SWEEP_REST_MS_MAX, retainMs / SWEEPS_PER_RETENTION);
      if (retainMs === 0 || performance.now() - stream.at < restMs) continue;
      // A partition that was given up keeps its messages, so all are looked at.
      for (let partition = 0; partition < PARTITIONS_MAX && !signal.aborted; partition++)
        await this.sweepPartition({ streamId: stream.streamId, partition }, generation, retainMs);
      stream.at = performance.now();
    }
  }

  private async sweepPartition(part: StreamPart, generation: number, retainMs: number): Promise<void> {
    const { logs, servers, messenger } = this.deps;
    const shards = await logs.shardsOf('messages');
    const shard = at(shards, messageShardOf(part, shards.length));
    const head = await shard.state.headOf(part, generation);
    if (head.next === 0 || !servers.isServedHere(shard.state.log)) return;
    const to = await shard.state.positionAt(part, messenger.bus.clock.now() - retainMs + 1, head.next);
    await this.eraseRange(shard, { ...part, from: 0, to }, { byAge: true, reason: '' });
  }

  /** Passes over what is erased already, and returns how many messages were not. */
  private async eraseRange(shard: Shard<'messages'>, range: Range, cause: Cause): Promise<number> {
    const { bus } = this.deps.messenger;
    const erased = shard.state.erasedIn(range);
    let count = 0;
    for (
      let from = await erased.firstKept(range.from);
      from < range.to;
      from = await erased.firstKept(from)
    ) {
      const to = Math.min(range.to, from + ERASED_PER_EVENT_MAX, (await erased.next(from))?.from ?? range.to);
      const event = await this.erasureOf(shard, { ...range, from, to }, cause);
      const recorded = await shard.runner.submit(async ({ erasures }) => {
        if (cause.byAge && !bus.clock.isCertain)
          throw new Refusal('unavailable', 'Nothing is erased by age while the clock is in doubt.');
        // Another erasure may have come between.
        return ((await erasures.positionsOf(range).next(from))?.from ?? to) < to ? null : event;
      });
      if (recorded) count += to - from;
    }
    if (count > 0) bus.notify(growthSubject(bus, range), EMPTY);
    return count;
  }

  private async erasureOf(
    { state, runner }: Shard<'messages'>,
    range: Range,
    cause: Cause,
  ): Promise<Erasure> {
    const { streamId, partition, from, to } = range;
    const messages: ErasedMessage[] = [];
    let size = 0;
    for (const run of (await collect(state.runs(range, from, to - from))).filter(({ first }) => first < to)) {
      const entry = await readAppliedEntry(runner.log, runner.tree, run.entry);
      const { position: entryAt } = await runner.tree.leaf(run.entry);
      const wasCounted = this.deps.ledger.rulesVersionAt(headerOf(entry).ledgerIndex) >= 2;
      for (const index of run.events.slice(Math.max(0, from - run.first), to - run.first)) {
        const event = decode(messageEvent, at(entry.events, index), 'event');
        if (!isAccepted(event)) throw blankWithoutErasure(state.log, run.entry);
        const { message } = event;
        const digest = digestOfBlank(at(entry.leaves, index), remainsOfMessage(event));
        const { timestamp, sequenceNumber } = message;
        messages.push({
          entryAt,
          event: index,
          digest,
          chain: chainKeyOf(message),
          timestamp,
          sequenceNumber,
        });
        if (wasCounted) size += quotaBytesOf(message);
      }
    }
    return { type: 'MessagesErased', streamId, partition, first: from, ...cause, size, messages };
  }
}
