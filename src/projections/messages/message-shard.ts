import { at, collect, firstWhere } from '../../base/collections.ts';
import { uint } from '../../codec/codec.ts';
import type { MessageLogEvent } from '../../events/messages.ts';
import { messageEvent, messageLogName } from '../../events/messages.ts';
import type { MayBlank } from '../../log/blanks.ts';
import type { EntryContext, Projection } from '../../log/projection.ts';
import { mayBlank, mayWriteShard } from '../../rules/writers.ts';
import type { KeyValueStore } from '../../storage/key-value.ts';
import { readRow } from '../../storage/keys.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import type { LedgerView } from '../ledger/ledger-view.ts';
import type { OpenBlank } from './erased-messages.ts';
import { ErasedPositions, openBlanksIn } from './erased-messages.ts';
import { GroupKeys } from './group-keys.ts';
import { MessagesDraft } from './messages-draft.ts';
import {
  headIn,
  type MessageRun,
  messageKeys,
  type PartitionHead,
  partitionRecord,
  partKeyOf,
  runsFrom,
  type StreamPart,
} from './rows.ts';

/** The projection of one messages log: where each partition's messages are, and how far each chain is. */
export class MessageShard implements Projection<MessageLogEvent, MessagesDraft> {
  readonly log: string;
  readonly codec = messageEvent;
  readonly keys: GroupKeys;
  readonly mayBlank: MayBlank = (signer) => mayBlank(this.ledger.roster.all, signer);

  constructor(
    private readonly store: KeyValueStore,
    private readonly ledger: LedgerView,
    private readonly shard: number,
  ) {
    this.log = messageLogName(shard);
    this.keys = new GroupKeys(store);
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
  runs(part: StreamPart, position: number, limit: number): AsyncGenerator<MessageRun> {
    return runsFrom(this.store, part, position, limit);
  }

  erasedIn(part: StreamPart): ErasedPositions {
    return new ErasedPositions(this.store, part);
  }

  openBlanks(): AsyncGenerator<OpenBlank> {
    return openBlanksIn(this.store, this.shard);
  }

  /** The index of the last entry that erases messages. */
  lastErasure(): Promise<number | null> {
    return readRow(this.store, messageKeys.lastErasure(this.shard), uint);
  }

  /** What this account's streams count towards its quota here. */
  async usedBy(owner: Buffer): Promise<number> {
    return (await readRow(this.store, messageKeys.usage(this.shard, owner), uint)) ?? 0;
  }

  /** The first position below `end` that was accepted at this time or later, or else `end`. */
  positionAt(part: StreamPart, time: number, end: number): Promise<number> {
    return firstWhere(
      end,
      async (position) => at(await collect(this.runs(part, position, 1)), 0).time >= time,
    );
  }
}
