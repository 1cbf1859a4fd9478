import { hex } from '../base/bytes.ts';
import { at, groupBy, memoized, slicesBySize } from '../base/collections.ts';
import { orThrow, Refusal } from '../base/refusal.ts';
import type { Bus } from '../bus/bus.ts';
import { messageLogName, messageShardOf } from '../events/messages.ts';
import {
  isEncrypted,
  type MessageVerdict,
  refusedWith,
  type SignedMessage,
  sizeOfMessage,
} from '../formats/streams/message.ts';
import { ENTRY_OVERHEAD_BYTES } from '../log/entry.ts';
import type { Log } from '../log/stream-log.ts';
import { checkVersion } from '../log/versions.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import { partKeyOf, type StreamPart } from '../projections/messages/rows.ts';
import type { MessagePage, PageQuery } from '../proofs/message-page.ts';
import type { LogServers } from './log-servers.ts';
import type { LedgerFollower } from './logs.ts';
import type { Endpoint } from './protocol/endpoint.ts';
import { NOTICES, VALIDATOR } from './protocol/endpoints.ts';

const SLICE_MESSAGES_MAX = 500;

/** The most bytes of messages in one request to a validator, which puts them into one entry. */
export function sliceBytesOf({ entryBytesMax }: Pick<Log, 'entryBytesMax'>): number {
  return entryBytesMax - ENTRY_OVERHEAD_BYTES;
}

/** Takes messages to the validators of their shards, and reads them back from there. */
export class MessageRouter {
  constructor(private readonly deps: { ledger: Ledger; ledgerRunner: LedgerFollower; servers: LogServers }) {}

  /** A verdict for each. If this throws, some may have been accepted, and sending all again is safe. */
  async submit(given: (SignedMessage | Refusal)[]): Promise<MessageVerdict[]> {
    const { servers, ledgerRunner } = this.deps;
    // A validator of version 1 would refuse the whole request, so the others' messages too.
    const isEncryptedMessage = (message: SignedMessage | Refusal): boolean =>
      !(message instanceof Refusal) && isEncrypted(message);
    const tooEarly = given.some(isEncryptedMessage) ? await this.checkUpgraded('An encrypted message') : null;
    const messages = given.map((message) => (tooEarly && isEncryptedMessage(message) ? tooEarly : message));
    const verdicts = messages.map((message) => (message instanceof Refusal ? refusedWith(message) : null));
    const sound = messages.flatMap((message, index) =>
      message instanceof Refusal ? [] : { message, index },
    );
    const logs = new Map<string, string>();
    const shares = groupBy(sound, ({ message }) =>
      memoized(logs, `${message.partition} ${message.streamId}`, () => this.logOf(message)),
    );
    await Promise.all(
      [...shares].map(async ([log, share]) => {
        // One after the other, so that no message overtakes an earlier one of its chain.
        for (const slice of slicesBySize(
          share,
          SLICE_MESSAGES_MAX,
          sliceBytesOf(ledgerRunner.log),
          ({ message }) => sizeOfMessage(message),
        )) {
          const reply = await servers.ask(log, VALIDATOR.accept, {
            log,
            messages: slice.map(({ message }) => message),
          });
          for (const [number, { index }] of slice.entries()) verdicts[index] = at(reply.verdicts, number);
        }
      }),
    );
    return verdicts as MessageVerdict[];
  }

  /** With `fresh`, the page shows all that has been acknowledged through any node. */
  async read(query: PageQuery, { fresh }: { fresh: boolean }): Promise<MessagePage> {
    if ([query.from, query.since, query.last].filter((start) => start !== null).length > 1) {
      throw new Refusal('malformed', 'Give only one of from, since and last.');
    }
    return (await this.deps.servers.ask(this.logOf(query), VALIDATOR.page, { ...query, fresh })).page;
  }

  /** For keys and erasures, which a validator of version 1 does not know. */
  async ask<Request, Reply>(
    part: StreamPart,
    endpoint: Endpoint<Request, Reply>,
    request: Request,
  ): Promise<Reply> {
    orThrow(await this.checkUpgraded('Encrypting or erasing messages'));
    return this.deps.servers.ask(this.logOf(part), endpoint, request);
  }

  private async checkUpgraded(what: string): Promise<Refusal | null> {
    const { ledger, ledgerRunner } = this.deps;
    if (ledger.rulesVersion < 2) await ledgerRunner.sync();
    return checkVersion(what, 2, ledger.rulesVersion);
  }

  logOf(part: StreamPart): string {
    return messageLogName(messageShardOf(part, this.deps.ledger.cluster.messageShards));
  }
}

/** A notice goes out here whenever the partition has grown. */
export function growthSubject(bus: Bus, part: StreamPart): string {
  return bus.subject(NOTICES.messages, hex(partKeyOf(part)));
}
