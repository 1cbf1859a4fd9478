import { EMPTY } from '../../../base/bytes.ts';
import { at, groupBy } from '../../../base/collections.ts';
import { quote, Refusal } from '../../../base/refusal.ts';
import { subjectToken } from '../../../bus/bus.ts';
import type { LogServers } from '../../../cluster/log-servers.ts';
import type { LedgerRunner, Logs, Shard } from '../../../cluster/logs.ts';
import { growthSubject, sliceBytesOf } from '../../../cluster/message-router.ts';
import type { Messenger } from '../../../cluster/protocol/endpoint.ts';
import type { MessageLogEvent } from '../../../events/messages.ts';
import { PUBLIC } from '../../../formats/keys/key-types.ts';
import {
  type MessageVerdict,
  messageJson,
  messageLine,
  refusedWith,
  type SignedMessage,
  sizeOfMessage,
} from '../../../formats/streams/message.ts';
import { authenticAmong } from '../../../formats/streams/verifier.ts';
import type { Halts } from '../../../log/halts.ts';
import type { Ledger } from '../../../projections/ledger/ledger.ts';
import type { MessageDecision } from '../../../projections/messages/messages-draft.ts';
import { Registry } from '../../../rules/ledger/registry.ts';

export type MessageDeps = {
  messenger: Messenger;
  ledger: Ledger;
  ledgerRunner: LedgerRunner;
  logs: Logs;
  servers: LogServers;
  halts: Halts;
};

/** Messages that wait for their signatures' check or for their entry. */
const BYTES_UNDER_WAY_MAX = 64 * 1024 * 1024;

/** Judges messages and appends those that pass. */
export class MessageIntake {
  private bytesUnderWay = 0;

  constructor(private readonly deps: MessageDeps) {}

  async accept(log: string, messages: SignedMessage[]): Promise<MessageVerdict[]> {
    const shard = (await this.deps.logs.shardsOf('messages')).find(({ state }) => state.log === log);
    if (!shard) throw new Refusal('not_found', `There is no messages log ${quote(log)}.`);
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
    const { decisions, time } = await runner.submitMany(
      { events: messages.length, bytes },
      async (draft, record) => {
        const decisions: MessageDecision[] = [];
        for (const message of messages) {
          const decision = await draft.decide(message, authentic);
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
  private async announce(events: MessageLogEvent[], acceptedAt: number): Promise<void> {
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

export function followMessageLogs({ logs, servers, halts }: MessageDeps): Promise<unknown> {
  const followed = logs.shards.filter(
    ({ log, kind }) => kind.servedBy === 'validator' && (halts.has(log) || servers.isFollowedHere(log)),
  );
  return Promise.all(followed.map(({ runner }) => servers.follow(runner)));
}
