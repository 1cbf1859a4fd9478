import { mapKey } from '../../base/bytes.ts';
import { at, collect, mapAhead, memoized } from '../../base/collections.ts';
import { orThrow } from '../../base/refusal.ts';
import type { Value } from '../../codec/codec.ts';
import { bool, decode, encode, hash32, signature, uint } from '../../codec/codec.ts';
import { struct } from '../../codec/composite.ts';
import type { MessageLogEvent } from '../../events/messages.ts';
import { messageRemains, messageShardOf } from '../../events/messages.ts';
import { compareRefs } from '../../formats/streams/message.ts';
import { digestOfBlank } from '../../log/blanks.ts';
import type { EntryContext } from '../../log/projection.ts';
import { Registry } from '../../rules/ledger/streams/registry.ts';
import { checkMessageErasure } from '../../rules/messages/erasure.ts';
import type { KeyValueReader } from '../../storage/key-value.ts';
import { keyOf, numberBytes, readRow } from '../../storage/keys.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import type { ChainLink, ShardBase, StreamPart } from './rows.ts';
import {
  chainRunAt,
  chainRunRecord,
  MESSAGE_SPACES,
  messageKeys,
  NO_FINGERPRINT,
  partitionRecord,
  partKeyOf,
  runsFrom,
} from './rows.ts';

/** The positions from `from` up to `to`, and the event that erased them. */
const erasedRun = struct({ from: uint, to: uint, entry: uint, event: uint, time: uint, byAge: bool });
export type ErasedRun = Value<typeof erasedRun>;

/** A blank that no erasure has accounted for so far. In a sound log one follows for each. */
const blankRecord = struct({ entry: uint, position: uint, digest: hash32, erasedAt: uint, signature });
export type OpenBlank = Value<typeof blankRecord>;

const keys = {
  /** By its last position. */
  run: (partKey: Buffer, last: number): Buffer => keyOf(MESSAGE_SPACES.messageErasure, partKey, last),
  /** The latest erasure by age, which vouches for all before it. */
  aged: (partKey: Buffer): Buffer => keyOf(MESSAGE_SPACES.agedMessages, partKey),
  blank: (shard: number, partKey: Buffer, position: number): Buffer =>
    keyOf(MESSAGE_SPACES.messageBlank, shard, partKey, position),
};

/** Which positions of one partition are erased. */
export class ErasedPositions {
  /** What the entry under way has erased, which no scan shows yet. */
  readonly pending: ErasedRun[] = [];
  readonly partKey: Buffer;

  constructor(
    private readonly store: KeyValueReader,
    part: StreamPart,
  ) {
    this.partKey = partKeyOf(part);
  }

  /** The first erasure that reaches past this position. */
  async next(position: number): Promise<ErasedRun | null> {
    const prefix = keyOf(MESSAGE_SPACES.messageErasure, this.partKey);
    const rows = await collect(this.store.scan({ prefix, start: numberBytes(position), limit: 1 }));
    const runs = [...rows.map(({ value }) => decode(erasedRun, value, 'row')), ...this.pending];
    return runs.filter(({ to }) => to > position).sort((one, other) => one.from - other.from)[0] ?? null;
  }

  /** As `next`, but one erasure by age stands for all before it, so that a reader skips them in one step. */
  async nextStretch(position: number): Promise<ErasedRun | null> {
    const run = await this.next(position);
    const aged = run && run.from <= position ? await this.aged() : null;
    return aged && aged.from <= position && position < aged.to ? aged : run;
  }

  async firstKept(position: number): Promise<number> {
    const run = await this.nextStretch(position);
    return run && run.from <= position ? this.firstKept(run.to) : position;
  }

  /** The position after the last message below `end` that is not erased, or else `first`. */
  async keptEnd(first: number, end: number): Promise<number> {
    const run = end > first ? await this.nextStretch(end - 1) : null;
    return run && run.from < end ? this.keptEnd(first, run.from) : Math.max(first, end);
  }

  private aged(): Promise<ErasedRun | null> {
    return readRow(this.store, keys.aged(this.partKey), erasedRun);
  }
}

export function openBlanksIn(store: KeyValueReader, shard: number): AsyncGenerator<OpenBlank> {
  return mapAhead(store.scan({ prefix: keyOf(MESSAGE_SPACES.messageBlank, shard) }), 1, async ({ value }) =>
    decode(blankRecord, value, 'row'),
  );
}

/** One shard's erasures and blanks while an entry is applied. */
export class ErasureWriter {
  private readonly parts = new Map<string, ErasedPositions>();

  constructor(
    private readonly rows: RowDraft,
    private readonly entry: EntryContext,
    private readonly base: ShardBase,
  ) {}

  positionsOf(part: StreamPart): ErasedPositions {
    return memoized(this.parts, mapKey(partKeyOf(part)), () => new ErasedPositions(this.base.store, part));
  }

  noteBlank({ hash, remains, ...signed }: MessageLogEvent<'MessageBlanked'>): void {
    const { position, message } = remains;
    const digest = digestOfBlank(hash, encode(messageRemains, remains));
    this.rows.set(
      keys.blank(this.base.shard, partKeyOf(message), position),
      encode(blankRecord, { ...signed, entry: this.entry.index, position, digest }),
    );
  }

  /** `place` is the event's number in its entry. */
  async erase(event: MessageLogEvent<'MessagesErased'>, place: number): Promise<void> {
    const { rows, entry, base } = this;
    const { first, messages, byAge } = event;
    const [erased, to] = [this.positionsOf(event), first + messages.length];
    const { retainMs } = await new Registry(base.ledger, entry.ledgerIndex).settings(event.streamId);
    const isHere = messageShardOf(event, base.ledger.cluster.messageShards) === base.shard;
    const stored = isHere
      ? await readRow(base.store, messageKeys.partition(erased.partKey), partitionRecord)
      : null;
    const [last] = await collect(runsFrom(base.store, event, Math.max(0, to - 1), 1));
    const facts = {
      positions: stored?.next ?? 0,
      overlaps: ((await erased.next(first))?.from ?? to) < to,
      firstKept: await erased.firstKept(0),
      acceptedAt: last?.time ?? entry.time,
      retainMs,
    };
    orThrow(checkMessageErasure(event, facts, entry.time));

    const run = { from: first, to, entry: entry.index, event: place, time: entry.time, byAge };
    erased.pending.push(run);
    rows.set(keys.run(erased.partKey, to - 1), encode(erasedRun, run));
    if (byAge) rows.set(keys.aged(erased.partKey), encode(erasedRun, { ...run, from: 0 }));
    rows.set(messageKeys.lastErasure(base.shard), encode(uint, entry.index));
    await this.closeBlanks(erased.partKey, event);
    await this.forgetFingerprints(event);
  }

  private async closeBlanks(
    partKey: Buffer,
    { first, messages }: MessageLogEvent<'MessagesErased'>,
  ): Promise<void> {
    const blankKeys = messages.map((_, index) => keys.blank(this.base.shard, partKey, first + index));
    for (const [index, row] of (await this.rows.getMany(blankKeys)).entries())
      if (row && decode(blankRecord, row, 'row').digest.equals(at(messages, index).digest))
        this.rows.set(at(blankKeys, index), null);
  }

  private async forgetFingerprints({ first, messages }: MessageLogEvent<'MessagesErased'>): Promise<void> {
    const isErased = ({ position }: ChainLink): boolean =>
      position >= first && position < first + messages.length;
    const done = new Set<number>();
    for (const [index, message] of messages.entries()) {
      const row = done.has(first + index) ? null : await chainRunAt(this.base.store, message.chain, message);
      if (!row) continue;
      const links = (await readRow(this.rows, row.key, chainRunRecord)) ?? [];
      // A chain lies in one partition, so the position shows that the erasure has named the right one.
      if (!links.some((link) => link.position === first + index && compareRefs(link, message) === 0))
        continue;
      for (const link of links.filter(isErased)) {
        link.fingerprint = NO_FINGERPRINT;
        done.add(link.position);
      }
      this.rows.set(row.key, encode(chainRunRecord, links));
    }
  }
}
