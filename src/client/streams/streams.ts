import { at, collect, mapAhead } from '../../base/collections.ts';
import { asValue, orThrow, Refusal } from '../../base/refusal.ts';
import { decodeJson, uint } from '../../codec/codec.ts';
import { list } from '../../codec/composite.ts';
import type { Permission } from '../../events/commands.ts';
import { parseUserKey } from '../../formats/keys/key-types.ts';
import {
  type MessageVerdict,
  messageVerdict,
  outcomeOf,
  type Scheme,
  signedMessage,
} from '../../formats/streams/message.ts';
import { MessageWriter, type Publication, partitionOfKey } from '../../formats/streams/message-writer.ts';
import type { PermissionReport, StreamReport } from '../../rules/ledger/registry.ts';
import { streamIdOf } from '../../rules/ledger/streams.ts';
import { type Query, withQuery } from '../api-client.ts';
import { ANSWER_MS_MAX, type Session } from '../session.ts';
import type { TrustedState } from '../trusted-state.ts';
import { jsonTextOf } from './json-content.ts';
import { Subscription } from './subscription.ts';

export type StreamOptions = {
  partitions?: number;
  signatures?: Scheme;
  quantumResistant?: boolean;
  description?: string;
};
export type PublishOptions = { partition?: number; partitionKey?: string | number };

/** With none of `from`, `since` and `last`, only what is published from now on. */
export type SubscribeOptions = {
  /** By default all that the stream has now. */
  partition?: number;
  /** A position. 0 is the start. */
  from?: number;
  /** A time of acceptance. */
  since?: Date | number;
  /** That many of the latest, in each partition. */
  last?: number;
  /** False ends it with the messages that there are now. */
  live?: boolean;
};

const PUBLISH_RETRY_MS = 60_000;
const SETTINGS_KEPT_MS = 10_000;

/** A stream is named by its id, or by its bare name if it is the client's own. */
export class Streams {
  private writer: MessageWriter | null = null;
  private readonly recent = new Map<string, { settings: StreamReport; readAt: number }>();
  private lastUnsigned: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly session: Session,
    private readonly state: TrustedState,
  ) {}

  /** Resolves with its id. Only the creator may use it, until it grants more. */
  async create(
    name: string,
    { partitions = 1, signatures = 'skep', quantumResistant = false, description = '' }: StreamOptions = {},
  ): Promise<string> {
    await this.session.send({
      type: 'CreateStream',
      name,
      partitions,
      signatures,
      quantumResistant,
      description,
    });
    return streamIdOf(await this.session.address(), name);
  }

  async update(
    stream: string,
    { partitions, signatures, quantumResistant, description }: StreamOptions,
  ): Promise<void> {
    const changes = {
      partitions: partitions ?? null,
      signatures: signatures ?? null,
      quantumResistant: quantumResistant ?? null,
      description: description ?? null,
    };
    await this.session.send({
      type: 'UpdateStream',
      streamId: await this.session.streamId(stream),
      ...changes,
    });
    this.recent.clear();
  }

  /** Its messages stay in the log, for audits, but are no longer served. */
  async delete(stream: string): Promise<void> {
    await this.session.send({ type: 'DeleteStream', streamId: await this.session.streamId(stream) });
  }

  /** `user` is a user id, or `public`. */
  async grant(
    stream: string,
    permissions: Permission | Permission[],
    user: string,
    { expiresAt }: { expiresAt?: Date | number } = {},
  ): Promise<void> {
    const expiry = expiresAt === undefined ? null : Math.ceil(Number(expiresAt) / 1000);
    await this.session.send({
      type: 'GrantPermissions',
      ...(await this.change(stream, permissions, user)),
      expiresAt: expiry,
    });
  }

  async revoke(stream: string, permissions: Permission | Permission[], user: string): Promise<void> {
    await this.session.send({ type: 'RevokePermissions', ...(await this.change(stream, permissions, user)) });
  }

  async get(stream: string): Promise<StreamReport> {
    return this.session.api.get(
      withQuery('/skep/streams/settings', { stream: await this.session.streamId(stream) }),
      { silenceMs: ANSWER_MS_MAX },
    );
  }

  list(): Promise<StreamReport[]> {
    return this.listed('/skep/streams', 'streams', {});
  }

  async permissions(stream: string): Promise<PermissionReport[]> {
    return this.listed('/skep/streams/permissions', 'permissions', {
      stream: await this.session.streamId(stream),
    });
  }

  /** Bytes go as binary content, and anything else as JSON. Calls keep their order, awaited or not. */
  async publish(stream: string, data: unknown, options: PublishOptions = {}): Promise<{ position: number }> {
    const content =
      data instanceof Uint8Array
        ? ({ contentType: 'binary', content: Buffer.from(data) } as const)
        : ({ contentType: 'json', content: Buffer.from(jsonTextOf(data)) } as const);
    return { position: orThrow(at(await this.publishAll(stream, [{ ...options, ...content }]), 0)) };
  }

  /** Each one's position, or its refusal. */
  async publishAll(stream: string, items: Omit<Publication, 'streamId'>[]): Promise<(number | Refusal)[]> {
    const { identity } = this.session;
    const [streamId, genesis] = await Promise.all([this.session.streamId(stream), this.session.genesis()]);
    if (!identity) return this.publishAsWallet(streamId, items);
    this.writer ??= new MessageWriter({
      genesis,
      identity,
      settingsOf: (id) => this.settingsOf(id),
      send: (messages) => this.submit(messages.map(signedMessage.toJson)),
    });
    const { writer } = this;
    return Promise.all(
      items.map((item) => writer.publish({ ...item, streamId }).then(({ position }) => position, asValue)),
    );
  }

  /**
   * Sends messages that are signed already, in their JSON form. It goes on through other nodes for a minute.
   */
  async submit(messages: unknown[]): Promise<MessageVerdict[]> {
    const { api } = this.session;
    await this.session.genesis();
    const request = { body: JSON.stringify(messages), silenceMs: ANSWER_MS_MAX };
    return verdictsIn(
      await api.retrying(() => api.json('POST', '/skep/messages', request), PUBLISH_RETRY_MS),
      messages.length,
    );
  }

  /** Resolves once its start is fixed, so that nothing which is published afterwards is missed. */
  async subscribe(
    stream: string,
    { partition, from, since, last, live = true }: SubscribeOptions = {},
  ): Promise<Subscription> {
    const { session } = this;
    const streamId = await session.streamId(stream);
    const count = partition === undefined ? (await this.state.stream(streamId)).partitions : 0;
    const start = {
      from,
      since: since === undefined ? since : Number(since),
      last: last ?? ((from ?? since) === undefined ? 0 : undefined),
    };
    const request = { headers: await session.readerHeaders(streamId), silenceMs: ANSWER_MS_MAX };
    const ranges = mapAhead(
      partition === undefined ? Array(count).keys() : [partition],
      8,
      async (number) => {
        const path = withQuery('/skep/messages', { stream: streamId, partition: number, ...start, limit: 0 });
        const { first, end } = await session.api.get<{ first: unknown; end: unknown }>(path, request);
        const [begins, ends] = [decodeJson(uint, first, 'first'), decodeJson(uint, end, 'end')];
        // A position that was asked for is not the node's to move. If messages are gone, a gap says so.
        return {
          partition: number,
          from: from !== undefined && begins < ends ? from : begins,
          to: live ? null : ends,
        };
      },
    );
    const notChecked = [
      ...(from === undefined
        ? ["Where each partition starts is the node's word, and it may have passed over messages."]
        : []),
      live
        ? 'A node can withhold the newest messages. Only a gap before a later one would show.'
        : "Where each partition ends is the node's word, and it may have left out the latest messages.",
    ];
    return new Subscription(session, this.state, streamId, await collect(ranges), notChecked);
  }

  /** The wallet signs each request anew, so one whose outcome is unknown is not repeated. */
  private publishAsWallet(
    streamId: string,
    items: Omit<Publication, 'streamId'>[],
  ): Promise<(number | Refusal)[]> {
    const sending = this.lastUnsigned.then(async () => {
      const messages = [];
      for (const { partition, partitionKey, contentType, content } of items) {
        const byNumber =
          typeof partitionKey === 'number'
            ? partitionOfKey(partitionKey, (await this.settingsOf(streamId)).partitions)
            : undefined;
        messages.push({
          streamId,
          partition: partition ?? byNumber,
          partitionKey: partitionKey?.toString(),
          contentType,
          content: content.toString('base64'),
        });
      }
      const [{ api }, body] = [this.session, JSON.stringify(messages)];
      const reply = await api.onceAdmitted(() => api.json('POST', '/skep/wallet/messages', { body }));
      return verdictsIn(reply, items.length).map(outcomeOf);
    });
    this.lastUnsigned = sending.catch(() => {});
    return sending;
  }

  private async settingsOf(streamId: string): Promise<StreamReport> {
    const known = this.recent.get(streamId);
    if (known && performance.now() - known.readAt < SETTINGS_KEPT_MS) return known.settings;
    const settings = await this.session.api.retrying(() => this.get(streamId), PUBLISH_RETRY_MS);
    if (this.recent.size >= 1000) this.recent.clear();
    this.recent.set(streamId, { settings, readAt: performance.now() });
    return settings;
  }

  private async change(
    stream: string,
    permissions: Permission | Permission[],
    user: string,
  ): Promise<{ streamId: string; user: Buffer; permissions: Permission[] }> {
    return {
      streamId: await this.session.streamId(stream),
      user: parseUserKey(user),
      permissions: [...new Set([permissions].flat())],
    };
  }

  private async listed<T>(path: string, field: string, query: Query): Promise<T[]> {
    const items: T[] = [];
    for (let from: unknown = 0; from !== null; ) {
      const page = await this.session.api.get<Record<string, unknown>>(
        withQuery(path, { ...query, from: Number(from) }),
      );
      items.push(...(page[field] as T[]));
      from = page.next;
    }
    return items;
  }
}

function verdictsIn(reply: unknown, count: number): MessageVerdict[] {
  const judged = decodeJson(list(messageVerdict, count), reply, 'verdicts');
  if (judged.length === count) return judged;
  throw new Refusal(
    'no_answer',
    `The node gave ${judged.length} verdicts on ${count} messages. Try another.`,
  );
}
