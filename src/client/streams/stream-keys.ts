import { hex } from '../../base/bytes.ts';
import { memoized } from '../../base/collections.ts';
import { orThrow, Refusal } from '../../base/refusal.ts';
import type { Identity } from '../../formats/keys/key-pairs.ts';
import type { KeyType } from '../../formats/keys/key-types.ts';
import { showUserKey, userKeyOf } from '../../formats/keys/key-types.ts';
import type { EncryptionType } from '../../formats/streams/encryption/key-wrap.ts';
import { kemKeyPairOf, rsaKeyPairOf } from '../../formats/streams/encryption/key-wrap.ts';
import { readerKey, signReaderKey } from '../../formats/streams/encryption/reader-key.ts';
import { isEncrypted, parseMessage } from '../../formats/streams/message.ts';
import { clusterHoldsKey, notEncrypted } from '../../rules/ledger/streams/readers.ts';
import { withQuery } from '../api-client.ts';
import type { Session } from '../session.ts';
import { ANSWER_MS_MAX } from '../session.ts';
import type { TrustedState } from '../trusted-state.ts';
import { VaultRoutes } from '../vaults/routes.ts';
import type { ReaderOptions } from './keyring.ts';
import { Keyring } from './keyring.ts';
import { PublisherKeys } from './publisher-keys.ts';
import { ReaderList } from './reader-list.ts';

export type JoinReport = {
  streamId: string;
  user: string;
  encryptionType: EncryptionType;
  /** False if it had joined with this key already. */
  isNew: boolean;
  /** True if it had joined with another key before. */
  replaces: boolean;
  /** Until it may, no publisher wraps a key for it. */
  maySubscribe: boolean;
};
export type ReaderReport = {
  user: string;
  keyType: KeyType;
  encryptionType: EncryptionType;
  maySubscribe: boolean;
};

/** What a client does for encrypted streams, as a reader and as a publisher. Streams are given by their ids. */
export class StreamKeys {
  private readonly publishers = new Map<string, PublisherKeys>();

  constructor(
    private readonly session: Session,
    private readonly state: TrustedState,
    private readonly onWarning: (warning: string) => void,
  ) {}

  publisherOf(streamId: string): PublisherKeys {
    const { session, state, onWarning } = this;
    return memoized(
      this.publishers,
      streamId,
      () => new PublisherKeys({ session, state, identity: this.identity, onWarning }, streamId),
    );
  }

  /** Has the publisher check its key again before the next message. */
  forget(streamId: string): void {
    this.publishers.get(streamId)?.forget();
  }

  async join(streamId: string, rsaKey: string | undefined): Promise<JoinReport> {
    const { session, identity } = this;
    const pair = rsaKey === undefined ? kemKeyPairOf(identity) : await rsaKeyPairOf(rsaKey);
    const signed = signReaderKey(await session.genesis(), streamId, identity, {
      ...pair,
      issuedAt: await session.now(),
    });
    const { isNew, replaces, maySubscribe } = await new VaultRoutes(session).repeatable<
      Pick<JoinReport, 'isNew' | 'replaces' | 'maySubscribe'>
    >('POST', withQuery('/skep/streams/readers', { stream: streamId }), {
      body: JSON.stringify(readerKey.toJson(signed)),
      silenceMs: ANSWER_MS_MAX,
    });
    const user = showUserKey(userKeyOf(identity.publicKey));
    return { streamId, user, encryptionType: pair.encryptionType, isNew, replaces, maySubscribe };
  }

  async readers(streamId: string): Promise<ReaderReport[]> {
    const proven = await this.state.streamWithState(streamId);
    if (!proven.stream.encrypted) throw notEncrypted(streamId);
    const now = await this.session.now();
    return (await new ReaderList(this.session, streamId).at(proven)).map(({ user, key, until }) => ({
      user: showUserKey(user),
      keyType: key.keyType,
      encryptionType: key.encryptionType,
      maySubscribe: until > now,
    }));
  }

  /** The key is the right one if it decrypts the message, so the page needs no proof. */
  async keyOf(
    { streamId, partition, position }: { streamId: string; partition: number; position: number },
    options: ReaderOptions,
  ): Promise<{ groupKeyId: string; groupKey: string }> {
    const { session } = this;
    const keyring = await Keyring.open(session, options);
    const path = withQuery('/skep/messages', { stream: streamId, partition, from: position, limit: 1 });
    const page = await session.api.get<{ messages: { position: number }[] }>(path, {
      headers: await session.readerHeaders(streamId),
    });
    const [json] = page.messages;
    if (json?.position !== position)
      throw new Refusal(
        'not_found',
        `Partition ${partition} has no message at position ${position}, or it is erased.`,
      );
    const message = orThrow(parseMessage(json));
    if (!isEncrypted(message)) throw notEncrypted(streamId);
    return { groupKeyId: message.groupKeyId, groupKey: hex(orThrow(await keyring.decrypt(message)).key) };
  }

  private get identity(): Identity {
    return orThrow(this.session.identity ?? clusterHoldsKey());
  }
}
