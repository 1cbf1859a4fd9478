import { EMPTY } from '../../../base/bytes.ts';
import { at, groupBy } from '../../../base/collections.ts';
import { orThrow, Refusal } from '../../../base/refusal.ts';
import { subjectToken } from '../../../bus/bus.ts';
import type { Shard } from '../../../cluster/logs.ts';
import { growthSubject, sliceBytesOf } from '../../../cluster/message-router.ts';
import type { Accepted } from '../../../events/messages.ts';
import { quotaBytesOf } from '../../../events/messages.ts';
import { PUBLIC } from '../../../formats/keys/key-types.ts';
import type { KeyShare } from '../../../formats/streams/encryption/key-share.ts';
import { sizeOfShare } from '../../../formats/streams/encryption/key-share.ts';
import {
  type MessageVerdict,
  messageJson,
  messageLine,
  refusedWith,
  type SignedMessage,
  sizeOfMessage,
} from '../../../formats/streams/message.ts';
import { authenticAmong } from '../../../formats/streams/verifier.ts';
import { hasShare } from '../../../projections/messages/group-keys.ts';
import type { MessageDecision } from '../../../projections/messages/messages-draft.ts';
import { Registry } from '../../../rules/ledger/streams/registry.ts';
import { Quotas } from './quotas.ts';
import type { MessageDeps } from './shards.ts';
import { latestShardOf, shardNamed } from './shards.ts';

/** Messages that wait for their signatures' check or for their entry. */
const BYTES_UNDER_WAY_MAX = 64 * 1024 * 1024;

/** Judges messages and appends those that pass. */
export class MessageIntake {
  private bytesUnderWay = 0;

  private readonly quotas: Quotas;

  constructor(private readonly deps: MessageDeps) {
    this.quotas = new Quotas(deps);
  }

  /** A share that the log has already changes nothing. */
  async share(share: KeyShare): Promise<void> {
    const { streamId } = share.statement;
    const { runner } = await latestShardOf(this.deps, { streamId, partition: 0 });
    const [overQuota] = await this.quotas.admit([{ streamId, bytes: sizeOfShare(share) }]);
    await runner.submit(async ({ rows }) =>
      (await hasShare(rows, this.deps.ledger.genesis, share))
        ? null
        : orThrow(overQuota ?? ({ type: 'GroupKeyShared', ...share } as const)),
    );
  }

  async accept(log: string, messages: SignedMessage[]): Promise<MessageVerdict[]> {
    const shard = await shardNamed(this.deps, log);
    const bytes = messages.reduce((sum, message) => sum + sizeOfMessage(message), 0);
    if (bytes > sliceBytesOf(shard.runner.log))
      throw new Refusal('too_large', 'These messages do not fit one entry. Send them to a publisher.');
    if (this.bytesUnderWay > BYTES_UNDER_WAY_MAX)
      throw new Refusal('overloaded', 'Too many messages wait to be verified. Try again shortly.');
    this.bytesUnderWay += bytes;
    try {
      return await this.judge(shard, messages, bytes);
    } finally {
      this.bytesUnderWay -= bytes;
    }
  }

  private async judge(
    { runner }: Shard<'messages'>,
    messages: SignedMessage[],
    bytes: number,
  ): Promise<MessageVerdict[]> {
    const { ledger, ledgerRunner } = this.deps;
    // A revocation that was acknowledged before these arrived must count, through whichever node it went.
    const [authentic] = await Promise.all([authenticAmong(ledger.genesis, messages), ledgerRunner.sync()]);
    const overQuota = await this.quotas.admit(
      messages.map((message) => ({
        streamId: message.streamId,
        bytes: authentic.has(message) ? quotaBytesOf(message) : 0,
      })),
    );
    const { decisions, time } = await runner.submitMany(
      { events: messages.length, bytes },
      async (draft, record) => {
        const decisions: MessageDecision[] = [];
        for (const [index, message] of messages.entries()) {
          const judged = await draft.decide(message, authentic);
          const decision = ('event' in judged && overQuota[index]) || judged;
          if ('event' in decision) await record(decision.event);
          decisions.push(decision);
        }
        return { decisions, time: draft.entry.time };
      },
    );
    await this.announce(
      decisions.flatMap((decision) => ('event' in decision ? decision.event : [])),
      time,
    );
    return decisions.map((decision) => {
      if (decision instanceof Refusal) return refusedWith(decision);
      return {
        status: decision.status,
        position: 'event' in decision ? decision.event.position : decision.position,
        reason: null,
        message: null,
      };
    });
  }

  /** Wakes subscribers, and shows the messages of public streams on a plain subject. */
  private async announce(events: Accepted[], acceptedAt: number): Promise<void> {
    const {
      ledger,
      messenger: { bus },
    } = this.deps;
    const registry = new Registry(ledger);
    for (const group of groupBy(
      events,
      ({ message }) => `${message.partition} ${message.streamId}`,
    ).values()) {
      const part = at(group, 0).message;
      bus.notify(growthSubject(bus, part), EMPTY);
      const stream = await registry.stream(part.streamId);
      if (!stream || (await registry.permittedUntil(stream, PUBLIC, 'subscribe')) <= acceptedAt) continue;
      const subject = bus.subject('messages', subjectToken(part.streamId), String(part.partition));
      for (const event of group) {
        const acceptance = { ...event, acceptedAt };
        const line = Buffer.from(messageLine(event.message, acceptance));
        bus.notify(
          subject,
          line.length <= bus.payloadBytesMax
            ? line
            : Buffer.from(JSON.stringify(messageJson(event.message, acceptance))),
        );
      }
    }
  }
}
