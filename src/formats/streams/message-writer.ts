import { md5 } from '@noble/hashes/legacy.js';
import { asBuffer, hex, randomBytes } from '../../base/bytes.ts';
import { at, slicesBySize } from '../../base/collections.ts';
import { isRefusal, orThrow, Refusal } from '../../base/refusal.ts';
import type { Identity } from '../keys/key-pairs.ts';
import type { KeyInUse } from './encryption/group-key.ts';
import { checkPlaintextSize, encryptMessage } from './encryption/group-key.ts';
import {
  checkContent,
  checkContentSize,
  type MessageRef,
  type MessageVerdict,
  noSuchPartition,
  outcomeOf,
  payloadOf,
  type Scheme,
  type SignedMessage,
  type UnsignedMessage,
} from './message.ts';

export type Publication = Pick<UnsignedMessage, 'streamId' | 'contentType' | 'content'> & {
  /** Without this or a key, all messages of one writer go to one partition, chosen at random. */
  partition?: number | null | undefined;
  partitionKey?: string | number | null | undefined;
};

export type Published = { message: SignedMessage; position: number };

export type WriterDeps = {
  genesis: Buffer;
  identity: Pick<Identity, 'keyType' | 'publicKey' | 'sign'>;
  settingsOf(streamId: string): Promise<{ partitions: number; signatures: Scheme; encrypted?: boolean }>;
  /** For an encrypted stream. It resolves once the readers can get the key. */
  keyFor(streamId: string): Promise<KeyInUse>;
  /** Hears that the validator found the settings or the key outdated, before they are asked for again. */
  forget?(streamId: string): void;
  /** Repeats a request whose outcome is unknown for as long as that is worth it. */
  send(messages: SignedMessage[]): Promise<MessageVerdict[]>;
};

type Waiting = {
  /** How often it was refused for an outdated key or setting. */
  retries?: number;
  publication: Publication;
  resolve(published: Published): void;
  reject(error: unknown): void;
};
type Chain = { id: string; last: MessageRef | null };
type Outbox = { waiting: Waiting[]; isSending: boolean; chains: Map<number, Chain>; lot: number };

const WAITING_MAX = 100_000;
const WAITING_BYTES_MAX = 64 * 1024 * 1024;
export const BATCH_MESSAGES_MAX = 250;
export const BATCH_BYTES_MAX = 1024 * 1024;
/** The readers may change again while a key is being made for them. */
const RETRIES_MAX = 20;
const IDLE_OUTBOXES_MAX = 1000;

/** As Streamr maps them. */
export function partitionOfKey(key: string | number, partitions: number): number {
  return (
    Math.abs(typeof key === 'number' ? key : asBuffer(md5(Buffer.from(key))).readInt32LE(0)) % partitions
  );
}

/** Signs content into chains. A stream has one batch under way at a time, which keeps it in order. */
export class MessageWriter {
  private readonly outboxes = new Map<string, Outbox>();
  private readonly load = { messages: 0, bytes: 0 };

  constructor(private readonly deps: WriterDeps) {}

  /** Resolves once the message is durable. */
  async publish(publication: Publication): Promise<Published> {
    const { load } = this;
    orThrow(checkContentSize(publication.content.length) ?? checkContent(publication));
    if (load.messages >= WAITING_MAX || load.bytes >= WAITING_BYTES_MAX) {
      throw new Refusal(
        'overloaded',
        'Too many messages wait to be sent. Await some before you publish more.',
      );
    }
    const outbox = this.outboxOf(publication.streamId);
    load.messages++;
    load.bytes += publication.content.length;
    try {
      return await new Promise((resolve, reject) => {
        outbox.waiting.push({ publication, resolve, reject });
        if (!outbox.isSending) void this.drain(publication.streamId, outbox);
      });
    } finally {
      load.messages--;
      load.bytes -= publication.content.length;
    }
  }

  private outboxOf(streamId: string): Outbox {
    let outbox = this.outboxes.get(streamId);
    if (!outbox) {
      for (const [id, { isSending }] of this.outboxes) {
        if (this.outboxes.size < IDLE_OUTBOXES_MAX) break;
        if (!isSending) this.outboxes.delete(id);
      }
      outbox = { waiting: [], isSending: false, chains: new Map(), lot: randomBytes(4).readUInt32BE() };
      this.outboxes.set(streamId, outbox);
    }
    return outbox;
  }

  private async drain(streamId: string, outbox: Outbox): Promise<void> {
    outbox.isSending = true;
    while (outbox.waiting.length > 0) {
      let batch = outbox.waiting;
      try {
        const settings = await this.deps.settingsOf(streamId);
        const key = settings.encrypted ? await this.deps.keyFor(streamId) : null;
        const [first = []] = slicesBySize(
          outbox.waiting,
          BATCH_MESSAGES_MAX,
          BATCH_BYTES_MAX,
          ({ publication }) => publication.content.length,
        );
        batch = outbox.waiting.splice(0, first.length);
        const again = await this.send(batch, outbox, settings, key);
        if (again.length > 0) this.deps.forget?.(streamId);
        outbox.waiting.unshift(...again);
      } catch (error) {
        // Any of them may have been accepted, so nothing can name its predecessor.
        outbox.chains.clear();
        for (const { reject } of batch.splice(0)) reject(error);
      }
    }
    outbox.isSending = false;
  }

  /** Returns those that must be encrypted anew. */
  private async send(
    batch: Waiting[],
    outbox: Outbox,
    { partitions, signatures }: Awaited<ReturnType<WriterDeps['settingsOf']>>,
    key: KeyInUse | null,
  ): Promise<Waiting[]> {
    const { genesis, identity } = this.deps;
    const latest = new Map<Chain, MessageRef>();
    const signed = batch.flatMap((waiting) => {
      const { streamId, contentType, content, partitionKey } = waiting.publication;
      const partition =
        waiting.publication.partition ?? partitionOfKey(partitionKey ?? outbox.lot, partitions);
      const isPartition = Number.isInteger(partition) && partition >= 0 && partition < partitions;
      const refusal = isPartition
        ? key && checkPlaintextSize(content.length, signatures)
        : noSuchPartition(partition, partitions);
      if (refusal) {
        waiting.reject(refusal);
        return [];
      }
      const chain = outbox.chains.get(partition) ?? { id: hex(randomBytes(10)), last: null };
      outbox.chains.set(partition, chain);
      const prevMsgRef = latest.get(chain) ?? chain.last;
      const ref = refAfter(prevMsgRef);
      latest.set(chain, ref);
      const plain = {
        streamId,
        partition,
        ...ref,
        publisherId: identity.publicKey,
        msgChainId: chain.id,
        prevMsgRef,
        contentType,
        content,
        keyType: identity.keyType,
        scheme: signatures,
      };
      const unsigned = key ? encryptMessage(genesis, plain, key) : plain;
      return {
        waiting,
        chain,
        ref,
        message: { ...unsigned, signature: identity.sign(payloadOf(genesis, unsigned)) },
      };
    });
    const verdicts = await this.deps.send(signed.map(({ message }) => message));
    const again: Waiting[] = [];
    for (const [index, { waiting, chain, ref, message }] of signed.entries()) {
      const position = outcomeOf(at(verdicts, index));
      const { retries = 0 } = waiting;
      if (isRefusal(position, 'stale_key', 'encryption_required', 'not_encrypted') && retries < RETRIES_MAX) {
        again.push({ ...waiting, retries: retries + 1 });
      } else if (position instanceof Refusal) {
        waiting.reject(position);
      } else {
        chain.last = ref;
        waiting.resolve({ message, position });
      }
    }
    return again;
  }
}

/** A clock that is set back must not turn the chain around. */
function refAfter(previous: MessageRef | null): MessageRef {
  const timestamp = Date.now();
  if (!previous || timestamp > previous.timestamp) return { timestamp, sequenceNumber: 0 };
  return { timestamp: previous.timestamp, sequenceNumber: previous.sequenceNumber + 1 };
}
