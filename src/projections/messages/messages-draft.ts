import { mapKey } from '../../base/bytes.ts';
import { memoized } from '../../base/collections.ts';
import { orThrow, type Refusal } from '../../base/refusal.ts';
import { decode, encode, uint } from '../../codec/codec.ts';
import type { Accepted, MessageLogEvent } from '../../events/messages.ts';
import { acceptanceOf, isAccepted, messageShardOf, quotaBytesOf } from '../../events/messages.ts';
import { userKeyOf } from '../../formats/keys/key-types.ts';
import { sizeOfShare } from '../../formats/streams/encryption/key-share.ts';
import type { MessageHeader } from '../../formats/streams/message.ts';
import {
  chainNameOf,
  compareRefs,
  type MessageRef,
  messageRef,
  type SignedMessage,
} from '../../formats/streams/message.ts';
import { authenticAmong } from '../../formats/streams/verifier.ts';
import type { Draft, EntryContext } from '../../log/projection.ts';
import { ownerOfStream } from '../../rules/ledger/streams/commands.ts';
import { Registry } from '../../rules/ledger/streams/registry.ts';
import { checkKeyEpoch, checkPublisher } from '../../rules/messages/encryption.ts';
import { repeatOfErased } from '../../rules/messages/erasure.ts';
import {
  badSignature,
  checkOrder,
  checkRecord,
  checkTerms,
  leavesGap,
  NO_TERMS,
  streamOpenTo,
  type Terms,
  termsOf,
} from '../../rules/messages/messages.ts';
import { readRow } from '../../storage/keys.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import { ErasureWriter } from './erased-messages.ts';
import { recordShare } from './group-keys.ts';
import type { ShardBase } from './rows.ts';
import {
  type ChainLink,
  chainKeyOf,
  chainRunAt,
  chainRunRecord,
  fingerprintOf,
  headIn,
  messageKeys,
  NO_FINGERPRINT,
  type PartitionHead,
  partitionRecord,
  partKeyOf,
  runRecord,
} from './rows.ts';

type Part = { key: Buffer; head: PartitionHead; events: number[] };
/** `stored` is the run in which a repeat was last looked for. Repeats come in runs too. */
type Chain = {
  key: Buffer;
  terms: Terms;
  part: Part;
  head: MessageRef | null;
  links: ChainLink[];
  stored: ChainLink[];
};

export type MessageDecision =
  { status: 'accepted'; event: Accepted } | { status: 'duplicate'; position: number } | Refusal;

/** One shard's partitions and chains while an entry is applied. */
export class MessagesDraft implements Draft<MessageLogEvent> {
  private readonly parts = new Map<string, Promise<Part>>();
  private readonly chains = new Map<string, Chain>();
  private readonly registry: Registry;
  private authentic = new Set<SignedMessage>();
  readonly erasures: ErasureWriter;
  /** By the address of a stream's owner, how many bytes this entry adds. */
  private readonly usage = new Map<string, number>();
  private decided: { event: Accepted; chain: Chain } | null = null;
  private eventCount = 0;

  constructor(
    readonly rows: RowDraft,
    readonly entry: EntryContext,
    private readonly base: ShardBase,
  ) {
    this.registry = new Registry(base.ledger, entry.ledgerIndex);
    this.erasures = new ErasureWriter(rows, entry, base);
  }

  async prepare(events: readonly MessageLogEvent[]): Promise<void> {
    this.authentic = await authenticAmong(
      this.base.ledger.genesis,
      events.filter(isAccepted).map(({ message }) => message),
    );
  }

  /** `authentic` is what `authenticAmong` found. */
  async decide(message: SignedMessage, authentic: Set<SignedMessage>): Promise<MessageDecision> {
    if (!authentic.has(message)) return badSignature(message);
    const chain = await this.chainOf(message);
    const { stream } = chain.terms;
    const refusal =
      checkTerms(message, chain.terms, this.entry.time) ??
      checkPublisher(message.publisherId, stream, this.base.ledger.cluster);
    if (refusal) return refusal;
    const disorder = checkOrder(message, chain.head);
    if (disorder) return (await this.findRepeat(chain, message)) ?? disorder;
    // After the search for a repeat, or a publisher would encrypt anew what the log has already.
    const staleness = checkKeyEpoch(message, stream);
    if (staleness) return staleness;
    this.decided = {
      chain,
      event: acceptanceOf(message, chain.part.head.next, leavesGap(message, chain.head)),
    };
    return { status: 'accepted', event: this.decided.event };
  }

  async apply(event: MessageLogEvent): Promise<void> {
    switch (event.type) {
      case 'GroupKeyShared':
        await recordShare(this.rows, this.entry, this.base, event);
        this.count(event.statement.streamId, sizeOfShare(event));
        break;
      case 'MessagesErased':
        await this.erasures.erase(event, this.eventCount);
        this.count(event.streamId, -event.size);
        break;
      case 'MessageBlanked':
        await this.acceptBlank(event);
        break;
      default:
        await this.accept(event);
    }
    this.eventCount++;
  }

  private async accept(event: Accepted): Promise<void> {
    const { message } = event;
    if (event !== this.decided?.event) {
      const decision = orThrow(await this.decide(message, this.authentic));
      orThrow(checkRecord(event, decision.status === 'accepted' ? decision.event : null));
    }
    this.link((this.decided as { chain: Chain }).chain, message, fingerprintOf(message));
    this.count(message.streamId, quotaBytesOf(message));
    this.decided = null;
  }

  /** All that can be checked without the content and the signature. */
  private async acceptBlank(event: MessageLogEvent<'MessageBlanked'>): Promise<void> {
    const { message, size } = event.remains;
    const chain = await this.chainOf(message);
    orThrow(streamOpenTo(message, chain.terms, this.entry.time));
    const place = { position: chain.part.head.next, gap: leavesGap(message, chain.head) };
    orThrow(checkOrder(message, chain.head) ?? checkRecord(event.remains, place));
    this.link(chain, message, NO_FINGERPRINT);
    this.count(message.streamId, size);
    this.erasures.noteBlank(event);
  }

  private link(chain: Chain, { timestamp, sequenceNumber }: MessageRef, fingerprint: Buffer): void {
    const link = { timestamp, sequenceNumber, position: chain.part.head.next++, fingerprint };
    chain.head = link;
    chain.links.push(link);
    chain.part.events.push(this.eventCount);
  }

  private count(streamId: string, bytes: number): void {
    const owner = streamId.slice(0, 42);
    this.usage.set(owner, (this.usage.get(owner) ?? 0) + bytes);
  }

  async finish(): Promise<null> {
    const { index: entry, time } = this.entry;
    for (const { key, head, events } of await Promise.all(this.parts.values())) {
      if (events.length === 0) continue;
      this.rows.set(messageKeys.partition(key), encode(partitionRecord, head));
      this.rows.set(
        messageKeys.run(key, head.next - 1),
        encode(runRecord, { first: head.next - events.length, entry, time, events }),
      );
    }
    for (const { key, head, links } of this.chains.values()) {
      if (!head || links.length === 0) continue;
      this.rows.set(messageKeys.chain(key), encode(messageRef, head));
      this.rows.set(messageKeys.chainRun(key, head), encode(chainRunRecord, links));
    }
    // Release 1 kept no count, so its messages count for nothing in a replay either.
    for (const [owner, bytes] of this.base.ledger.rulesVersionAt(this.entry.ledgerIndex) < 2
      ? []
      : this.usage) {
      const key = messageKeys.usage(this.base.shard, ownerOfStream(owner));
      this.rows.set(key, encode(uint, Math.max(0, ((await readRow(this.rows, key, uint)) ?? 0) + bytes)));
    }
    return null;
  }

  committed(): void {}

  private chainOf(message: MessageHeader): Chain | Promise<Chain> {
    const name = chainNameOf(message);
    return this.chains.get(name) ?? this.loadChain(name, message);
  }

  private async loadChain(name: string, message: MessageHeader): Promise<Chain> {
    const { ledger, shard } = this.base;
    const isHere = messageShardOf(message, ledger.cluster.messageShards) === shard;
    const terms = isHere
      ? await termsOf(this.registry, message.streamId, userKeyOf(message.publisherId))
      : NO_TERMS;
    const [key, partKey] = [chainKeyOf(message), partKeyOf(message)];
    const part = await memoized(this.parts, mapKey(partKey), async () => ({
      key: partKey,
      events: [],
      head: headIn(
        terms.stream?.generation ?? 0,
        await readRow(this.rows, messageKeys.partition(partKey), partitionRecord),
      ),
    }));
    const chain = {
      key,
      terms,
      part,
      head: await readRow(this.rows, messageKeys.chain(key), messageRef),
      links: [],
      stored: [],
    };
    this.chains.set(name, chain);
    return chain;
  }

  private async findRepeat(chain: Chain, message: SignedMessage): Promise<MessageDecision | null> {
    const isSame = (link: ChainLink): boolean => compareRefs(link, message) === 0;
    if (!chain.links.some(isSame) && !chain.stored.some(isSame)) {
      const row = await chainRunAt(this.base.store, chain.key, message);
      if (row) chain.stored = decode(chainRunRecord, row.value, 'chain');
    }
    const link = chain.links.find(isSame) ?? chain.stored.find(isSame);
    if (link?.fingerprint.equals(NO_FINGERPRINT)) return repeatOfErased(link.position);
    return link?.fingerprint.equals(fingerprintOf(message))
      ? { status: 'duplicate', position: link.position }
      : null;
  }
}
