import { mapKey, sha256 } from '../../base/bytes.ts';
import { memoized } from '../../base/collections.ts';
import { orThrow, type Refusal } from '../../base/refusal.ts';
import { decode, encode } from '../../codec/codec.ts';
import type { MessageLogEvent } from '../../events/messages.ts';
import { messageShardOf } from '../../events/messages.ts';
import { userKeyOf } from '../../formats/keys/key-types.ts';
import {
  chainNameOf,
  compareRefs,
  type MessageRef,
  messageRef,
  type SignedMessage,
} from '../../formats/streams/message.ts';
import { authenticAmong } from '../../formats/streams/verifier.ts';
import type { Draft, EntryContext } from '../../log/projection.ts';
import { Registry } from '../../rules/ledger/registry.ts';
import {
  badSignature,
  checkOrder,
  checkRecord,
  checkTerms,
  leavesGap,
  type Terms,
  termsOf,
} from '../../rules/messages/messages.ts';
import type { KeyValueReader } from '../../storage/key-value.ts';
import { keyOf, readRow } from '../../storage/keys.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import type { LedgerView } from '../ledger/ledger-view.ts';
import {
  type ChainLink,
  chainRunRecord,
  fingerprintOf,
  headIn,
  MESSAGE_SPACES,
  messageKeys,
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
  { status: 'accepted'; event: MessageLogEvent } | { status: 'duplicate'; position: number } | Refusal;

/** One shard's partitions and chains while an entry is applied. */
export class MessagesDraft implements Draft<MessageLogEvent> {
  private readonly parts = new Map<string, Promise<Part>>();
  private readonly chains = new Map<string, Chain>();
  private readonly registry: Registry;
  private authentic = new Set<SignedMessage>();
  private decided: { event: MessageLogEvent; chain: Chain } | null = null;
  private eventCount = 0;

  constructor(
    private readonly rows: RowDraft,
    readonly entry: EntryContext,
    private readonly base: { store: KeyValueReader; ledger: LedgerView; shard: number },
  ) {
    this.registry = new Registry(base.ledger, entry.ledgerIndex);
  }

  async prepare(events: readonly MessageLogEvent[]): Promise<void> {
    this.authentic = await authenticAmong(
      this.base.ledger.genesis,
      events.map(({ message }) => message),
    );
  }

  /** `authentic` is what `authenticAmong` found. */
  async decide(message: SignedMessage, authentic: Set<SignedMessage>): Promise<MessageDecision> {
    if (!authentic.has(message)) return badSignature(message);
    const name = chainNameOf(message);
    const chain = this.chains.get(name) ?? (await this.loadChain(name, message));
    const refusal = checkTerms(message, chain.terms, this.entry.time);
    if (refusal) return refusal;
    const disorder = checkOrder(message, chain.head);
    if (disorder) return (await this.findRepeat(chain, message)) ?? disorder;
    this.decided = {
      chain,
      event: {
        type: 'MessageAccepted',
        position: chain.part.head.next,
        gap: leavesGap(message, chain.head),
        message,
      },
    };
    return { status: 'accepted', event: this.decided.event };
  }

  async apply(event: MessageLogEvent): Promise<void> {
    const { message, position } = event;
    if (event !== this.decided?.event) {
      const decision = orThrow(await this.decide(message, this.authentic));
      orThrow(checkRecord(event, decision.status === 'accepted' ? decision.event : null));
    }
    const { chain } = this.decided as { chain: Chain };
    const link = {
      timestamp: message.timestamp,
      sequenceNumber: message.sequenceNumber,
      position,
      fingerprint: fingerprintOf(message),
    };
    chain.head = link;
    chain.links.push(link);
    chain.part.head.next++;
    chain.part.events.push(this.eventCount++);
    this.decided = null;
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
    return null;
  }

  committed(): void {}

  private async loadChain(name: string, message: SignedMessage): Promise<Chain> {
    const { ledger, shard } = this.base;
    const isHere = messageShardOf(message, ledger.cluster.messageShards) === shard;
    const terms = isHere
      ? await termsOf(this.registry, message.streamId, userKeyOf(message.publisherId))
      : { stream: null, permittedUntil: 0 };
    const [key, partKey] = [sha256(Buffer.from(name)), partKeyOf(message)];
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
      const prefix = keyOf(MESSAGE_SPACES.chainRun, chain.key);
      const start = messageKeys.chainRun(chain.key, message).subarray(prefix.length);
      for await (const { value } of this.base.store.scan({ prefix, start, limit: 1 }))
        chain.stored = decode(chainRunRecord, value, 'chain');
    }
    const link = chain.links.find(isSame) ?? chain.stored.find(isSame);
    return link?.fingerprint.equals(fingerprintOf(message))
      ? { status: 'duplicate', position: link.position }
      : null;
  }
}
