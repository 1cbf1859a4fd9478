import { at, collect, firstWhere } from '../../base/collections.ts';
import { decode } from '../../codec/codec.ts';
import type { MessageLogEvent } from '../../events/messages.ts';
import { messageEvent, messageLogName } from '../../events/messages.ts';
import type { EntryContext, Projection } from '../../log/projection.ts';
import { mayWriteShard } from '../../rules/writers.ts';
import type { KeyValueStore } from '../../storage/key-value.ts';
import { keyOf, numberBytes, readRow } from '../../storage/keys.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import type { LedgerView } from '../ledger/ledger-view.ts';
import { MessagesDraft } from './messages-draft.ts';
import {
  headIn,
  MESSAGE_SPACES,
  type MessageRun,
  messageKeys,
  type PartitionHead,
  partitionRecord,
  partKeyOf,
  runRecord,
  type StreamPart,
} from './rows.ts';

/** The projection of one messages log: where each partition's messages are, and how far each chain is. */
export class MessageShard implements Projection<MessageLogEvent, MessagesDraft> {
  readonly log: string;
  readonly codec = messageEvent;

  constructor(
    private readonly store: KeyValueStore,
    private readonly ledger: LedgerView,
    private readonly shard: number,
  ) {
    this.log = messageLogName(shard);
  }

  mayWrite(signer: Buffer, ledgerIndex: number): boolean {
    return mayWriteShard(this.ledger.rosterAt(ledgerIndex), signer);
  }

  begin(rows: RowDraft, entry: EntryContext): MessagesDraft {
    return new MessagesDraft(rows, entry, { store: this.store, ledger: this.ledger, shard: this.shard });
  }

  async headOf(part: StreamPart, generation: number): Promise<PartitionHead> {
    return headIn(
      generation,
      await readRow(this.store, messageKeys.partition(partKeyOf(part)), partitionRecord),
    );
  }

  /** From the run that has this position on. */
  async *runs(part: StreamPart, position: number, limit: number): AsyncGenerator<MessageRun> {
    const prefix = keyOf(MESSAGE_SPACES.messageRun, partKeyOf(part));
    for await (const { value } of this.store.scan({ prefix, start: numberBytes(position), limit }))
      yield decode(runRecord, value, 'run');
  }

  /** The first position below `end` that was accepted at this time or later, or else `end`. */
  positionAt(part: StreamPart, time: number, end: number): Promise<number> {
    return firstWhere(
      end,
      async (position) => at(await collect(this.runs(part, position, 1)), 0).time >= time,
    );
  }
}
