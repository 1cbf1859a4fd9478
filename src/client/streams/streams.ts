import { asBuffer, hex } from '../../base/bytes.ts';
import { at, collect, mapAhead } from '../../base/collections.ts';
import { warn } from '../../base/native/platform.ts';
import { asValue, orThrow, quote, Refusal } from '../../base/refusal.ts';
import { decodeJson, uint } from '../../codec/codec.ts';
import { list } from '../../codec/composite.ts';
import type { Permission } from '../../events/commands.ts';
import { PUBLIC, parseUserKey } from '../../formats/keys/key-types.ts';
import { groupKeyOf, parseGroupKey } from '../../formats/streams/encryption/group-key.ts';
import {
  type MessageVerdict,
  messageVerdict,
  outcomeOf,
  type Scheme,
  signedMessage,
  withoutPlaintext,
} from '../../formats/streams/message.ts';
import { MessageWriter, type Publication, partitionOfKey } from '../../formats/streams/message-writer.ts';
import type { MessageErasureReport } from '../../formats/vaults/reports.ts';
import { streamIdOf } from '../../rules/ledger/streams/commands.ts';
import { clusterHoldsKey, notEncrypted } from '../../rules/ledger/streams/readers.ts';
import type { PermissionReport, StreamReport } from '../../rules/ledger/streams/registry.ts';
import { type Query, withQuery } from '../api-client.ts';
import { checkOptions } from '../options.ts';
import { ANSWER_MS_MAX, type Session } from '../session.ts';
import type { TrustedState } from '../trusted-state.ts';
import { ERASURE_SILENCE_MS, VaultRoutes } from '../vaults/routes.ts';
import { jsonTextOf } from './json-content.ts';
import type { ReaderOptions } from './keyring.ts';
import { Keyring } from './keyring.ts';
import type { NewKeyReport, SharingReport } from './publisher-keys.ts';
import type { JoinReport, ReaderReport } from './stream-keys.ts';
import { StreamKeys } from './stream-keys.ts';
import { Subscription } from './subscription.ts';

export type StreamOptions = {
  partitions?: number;
  signatures?: Scheme;
  quantumResistant?: boolean;
  description?: string;
  /** Only its readers can read it. This is fixed when the stream is created. */
  encrypted?: boolean;
  /** Messages are erased at this age. Null keeps them. */
  retainMs?: number | null;
};
export type PublishOptions = { partition?: number; partitionKey?: string | number };

/** With none of `from`, `since` and `last`, only what is published from now on. */
export type SubscribeOptions = ReaderOptions & {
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
  /** False delivers the messages of an encrypted stream as ciphertext, which needs no key. */
  decrypt?: boolean;
};

const PUBLISH_RETRY_MS = 60_000;
const SETTINGS_KEPT_MS = 10_000;
const STREAMS_KEPT_MAX = 1000;

/** A stream is named by its id, or by its bare name if it is the client's own. */
export class Streams {
  private writer: MessageWriter | null = null;
  private readonly recent = new Map<
    string,
    { settings: Omit<StreamReport, 'description'>; readAt: number }
  >();
  /** The streams that a proof has shown to be plain. */
  private readonly plain = new Set<string>();
  /** Those that were encrypted when this client met them. It never sends them plaintext. */
  private readonly encrypted = new Set<string>();
  private readonly keys: StreamKeys;
  private lastUnsigned: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly session: Session,
    private readonly state: TrustedState,
    onWarning: (warning: string) => void = warn,
  ) {
    this.keys = new StreamKeys(session, state, onWarning);
  }

  /** Resolves with its id. Only the creator may use it, until it grants more. */
  async create(name: string, options: StreamOptions = {}): Promise<string> {
    const { partitions = 1, signatures = 'skep', quantumResistant = false, description = '' } = options;
    const { encrypted = false, retainMs = null } = options;
    const settings = { name, partitions, signatures, quantumResistant, description };
    await (encrypted || retainMs !== null
      ? this.session.send({ type: 'CreateProtectedStream', ...settings, encrypted, retainMs })
      : this.session.send({ type: 'CreateStream', ...settings }));
    const streamId = streamIdOf(await this.session.address(), name);
    this.forget(streamId);
    // Whoever creates it again knows what it is now.
    if (!encrypted) this.encrypted.delete(streamId);
    return streamId;
  }

  async update(stream: string, options: StreamOptions): Promise<void> {
    const { partitions = null, signatures = null, quantumResistant = null, description = null } = options;
    const [changes, { encrypted, retainMs }] = [
      { partitions, signatures, quantumResistant, description },
      options,
    ];
    const streamId = await this.session.streamId(stream);
    if (encrypted !== undefined && encrypted !== Boolean((await this.get(streamId)).encrypted))
      throw new Refusal(
        'not_permitted',
        'Whether a stream is encrypted is fixed when it is created. Create another.',
      );
    if (retainMs === undefined || Object.values(changes).some((value) => value !== null))
      await this.session.send({ type: 'UpdateStream', streamId, ...changes });
    if (retainMs !== undefined) await this.session.send({ type: 'SetStreamRetention', streamId, retainMs });
    this.recent.clear();
  }

  /** Publishes this reader's encryption key, so that publishers can wrap their keys for it. */
  async join(stream: string, { rsaKey }: Pick<ReaderOptions, 'rsaKey'> = {}): Promise<JoinReport> {
    return this.keys.join(await this.session.streamId(stream), rsaKey);
  }

  /** Those who have joined an encrypted stream, by proof. */
  async readers(stream: string): Promise<ReaderReport[]> {
    return this.keys.readers(await this.session.streamId(stream));
  }

  /** From now on this client wraps its keys only for these users, whoever else is granted. Null lifts that. */
  async nameReaders(stream: string, users: string[] | null): Promise<void> {
    const streamId = await this.session.streamId(stream);
    if (!(await this.settingsOf(streamId)).encrypted) throw notEncrypted(streamId);
    this.keys.publisherOf(streamId).nameReaders(users?.map(parseReader) ?? null);
  }

  /** Makes a new key for the next messages. `key` is one of your own instead, such as one that Streamr made. */
  async rekey(
    stream: string,
    options: { key?: { id?: string; data: Uint8Array } } = {},
  ): Promise<NewKeyReport> {
    checkOptions(options, { key: 'object' });
    const { key } = options;
    const own = key && groupKeyOf(parseGroupKey(hex(asBuffer(key.data))));
    return this.keys
      .publisherOf(await this.session.streamId(stream))
      .rekey(own && { ...own, id: key.id ?? own.id });
  }

  /** Gives this publisher's earlier keys to its readers, by default all keys to all who may subscribe. */
  async shareKeys(
    stream: string,
    options: { readers?: string[]; since?: Date | number } = {},
  ): Promise<SharingReport> {
    checkOptions(options, { readers: 'object', since: ['number', 'object'] });
    const since = Number(options.since ?? 0);
    if (Number.isNaN(since)) throw new Refusal('malformed', 'The option since is no time.');
    return this.keys
      .publisherOf(await this.session.streamId(stream))
      .share({ users: options.readers?.map(parseReader) ?? null, since });
  }

  /** The key of one message, for whoever verifies its receipt. It opens all messages that have the same. */
  async groupKey(
    stream: string,
    { partition = 0, position, ...options }: { partition?: number; position: number } & ReaderOptions,
  ): Promise<{ groupKeyId: string; groupKey: string }> {
    return this.keys.keyOf({ streamId: await this.session.streamId(stream), partition, position }, options);
  }

  /**
   * Destroys the message at `position`, or all from there through `through`, for good. The reason stays in the log.
   * Look at the report's `purged` and `pending` before you take it to be complete.
   */
  async erase(
    stream: string,
    options: { partition?: number; position: number; through?: number; reason: string },
  ): Promise<MessageErasureReport> {
    checkOptions(options, { partition: 'number', position: 'number', through: 'number', reason: 'string' });
    const { reason, ...place } = options;
    const path = withQuery('/skep/streams/erase', { stream: await this.session.streamId(stream), ...place });
    const request = { body: JSON.stringify({ reason }), silenceMs: ERASURE_SILENCE_MS };
    return new VaultRoutes(this.session).repeatable('POST', path, request);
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
      settingsOf: (id) => this.session.api.retrying(() => this.settingsOf(id), PUBLISH_RETRY_MS),
      keyFor: (id) => this.session.api.retrying(() => this.keys.publisherOf(id).current(), PUBLISH_RETRY_MS),
      forget: (id) => this.forget(id),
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
    const request = { body: JSON.stringify(messages.map(withoutPlaintext)), silenceMs: ANSWER_MS_MAX };
    return verdictsIn(
      await api.retrying(() => api.json('POST', '/skep/messages', request), PUBLISH_RETRY_MS),
      messages.length,
    );
  }

  /** Resolves once its start is fixed, so that nothing which is published afterwards is missed. */
  async subscribe(
    stream: string,
    { partition, from, since, last, live = true, decrypt = true, rsaKey, groupKeys }: SubscribeOptions = {},
  ): Promise<Subscription> {
    const { session } = this;
    const streamId = await session.streamId(stream);
    const { partitions: count, encrypted } = await this.state.stream(streamId);
    let opening: Promise<Keyring> | undefined;
    const keyring = (): Promise<Keyring> => {
      opening ??= Keyring.open(session, { rsaKey, groupKeys });
      return opening;
    };
    if (!encrypted && rsaKey !== undefined) throw notEncrypted(streamId);
    if (encrypted && decrypt) await keyring();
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
        const { first, end, positions = end } = await session.api.get<Record<string, unknown>>(path, request);
        const [begins, ends] = [decodeJson(uint, first, 'first'), decodeJson(uint, positions, 'end')];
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
    return new Subscription(
      session,
      this.state,
      streamId,
      await collect(ranges),
      notChecked,
      decrypt ? keyring : null,
    );
  }

  /** The wallet signs each request anew, so one whose outcome is unknown is not repeated. */
  private publishAsWallet(
    streamId: string,
    items: Omit<Publication, 'streamId'>[],
  ): Promise<(number | Refusal)[]> {
    const sending = this.lastUnsigned.then(async () => {
      // The node would refuse it too, but only once it has seen the plaintext.
      const settings = await this.settingsOf(streamId).catch(asValue);
      if (!(settings instanceof Refusal) && settings.encrypted) throw clusterHoldsKey();
      const messages = [];
      for (const { partition, partitionKey, contentType, content } of items) {
        const byNumber =
          typeof partitionKey === 'number'
            ? partitionOfKey(partitionKey, orThrow(settings).partitions)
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

  /** That a stream is plain takes a proof, once. A node that lied about it would be sent the plaintext. */
  private async settingsOf(streamId: string): Promise<Omit<StreamReport, 'description'>> {
    const known = this.recent.get(streamId);
    if (known && performance.now() - known.readAt < SETTINGS_KEPT_MS) return known.settings;
    const needsProof = this.session.identity && !this.plain.has(streamId);
    const settings = await (needsProof ? this.state.stream(streamId) : this.get(streamId));
    if (this.recent.size >= STREAMS_KEPT_MAX) this.recent.clear();
    if (this.plain.size >= STREAMS_KEPT_MAX) this.plain.clear();
    if (!settings.encrypted && this.encrypted.has(streamId))
      throw new Refusal(
        'not_encrypted',
        `The stream ${quote(streamId, 250)} was encrypted, and has been created again without --encrypted. Nothing is sent to it in the clear. Ask its owner.`,
      );
    if (settings.encrypted) this.plain.delete(streamId);
    (settings.encrypted ? this.encrypted : this.plain).add(streamId);
    this.recent.set(streamId, { settings, readAt: performance.now() });
    return settings;
  }

  private forget(streamId: string): void {
    this.recent.delete(streamId);
    this.plain.delete(streamId);
    this.keys.forget(streamId);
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

function parseReader(user: string): Buffer {
  const userKey = parseUserKey(user);
  if (userKey.equals(PUBLIC))
    throw new Refusal('malformed', 'The public is no reader. Name each by its user id.');
  return userKey;
}
