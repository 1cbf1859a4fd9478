import { mapKey } from '../../base/bytes.ts';
import { asValue, Refusal } from '../../base/refusal.ts';
import { showUserKey, userKeyOf } from '../../formats/keys/key-types.ts';
import {
  decryptContent,
  hashOfKey,
  nextKeyIn,
  parseGroupKey,
  undecryptable,
} from '../../formats/streams/encryption/group-key.ts';
import { ownKeyIn } from '../../formats/streams/encryption/key-share.ts';
import type { EncryptionKeyPair } from '../../formats/streams/encryption/key-wrap.ts';
import { kemKeyPairOf, rsaKeyPairOf } from '../../formats/streams/encryption/key-wrap.ts';
import { recipientOf } from '../../formats/streams/encryption/reader-key.ts';
import type { EncryptedMessage } from '../../formats/streams/message.ts';
import { clusterHoldsKey } from '../../rules/ledger/streams/readers.ts';
import { isWorthRetrying } from '../api-client.ts';
import type { Session } from '../session.ts';
import { KeyRoutes } from './key-routes.ts';

export type ReaderOptions = {
  /** The private RSA key that this reader joined with, in PEM. Without it, the identity's own ML-KEM key. */
  rsaKey?: string | undefined;
  /** Group keys that you have already, in hex, by their ids. */
  groupKeys?: Record<string, string> | undefined;
};

const KEYS_KEPT_MAX = 1000;
/** The publisher may share a key at any time, so one that was missing is asked for again. */
const MISSING_KEPT_MS = 2000;

/** One reader's group keys for one stream, fetched as messages need them. */
export class Keyring {
  private readonly keys = new Map<string, Buffer>();
  private readonly failures = new Map<string, { refusal: Refusal; at: number }>();

  private constructor(
    private readonly session: Session,
    private readonly pairs: EncryptionKeyPair[],
    private readonly given: Map<string, Buffer>,
  ) {}

  /** A reader who has changed to RSA can still read what was wrapped for its ML-KEM key. */
  static async open(session: Session, { rsaKey, groupKeys = {} }: ReaderOptions): Promise<Keyring> {
    const { identity } = session;
    const given = new Map(Object.entries(groupKeys).map(([id, key]) => [id, parseGroupKey(key)]));
    if (!identity && given.size === 0) throw clusterHoldsKey();
    const pairs = identity
      ? [...(rsaKey === undefined ? [] : [await rsaKeyPairOf(rsaKey)]), kemKeyPairOf(identity)]
      : [];
    return new Keyring(session, pairs, given);
  }

  /** It throws only if the key cannot be fetched now. */
  async decrypt(message: EncryptedMessage): Promise<{ plaintext: Buffer; key: Buffer } | Refusal> {
    const name = nameOf(message, message.groupKeyId);
    const key = this.given.get(message.groupKeyId) ?? this.keys.get(name) ?? (await this.look(name, message));
    if (key instanceof Refusal) return key;
    const plaintext = decryptContent(await this.session.genesis(), message, key);
    if (plaintext instanceof Refusal) return plaintext;
    const next = nextKeyIn(message, key);
    if (next && !this.keys.has(nameOf(message, next.id))) this.keep(nameOf(message, next.id), next.data);
    return { plaintext, key };
  }

  private async look(name: string, message: EncryptedMessage): Promise<Buffer | Refusal> {
    const failure = this.failures.get(name);
    if (failure && performance.now() - failure.at < MISSING_KEPT_MS) return failure.refusal;
    const key = await this.fetch(message).catch(asValue);
    if (isWorthRetrying(key)) throw key;
    if (this.failures.size >= KEYS_KEPT_MAX) this.failures.clear();
    if (Buffer.isBuffer(key)) this.keep(name, key);
    else this.failures.set(name, { refusal: key, at: performance.now() });
    return key;
  }

  private async fetch({ streamId, publisherId, groupKeyId }: EncryptedMessage): Promise<Buffer> {
    const { identity } = this.session;
    const routes = new KeyRoutes(this.session, streamId, publisherId);
    for (const pair of this.pairs) {
      const { statement, wrapped } = await routes.find(
        groupKeyId,
        identity ? recipientOf(identity.publicKey, pair) : undefined,
      );
      if (!statement) break;
      const own = identity && ownKeyIn(statement, identity);
      if (!own && !wrapped) continue;
      const key = own?.data ?? (await pair.unwrap(wrapped as Buffer));
      if (key && hashOfKey(key).equals(statement.keyHash)) return key;
      throw undecryptable('the key that was wrapped for this reader is damaged, or is for someone else');
    }
    throw new Refusal(
      'no_key',
      `This reader has no key for that. If it joined with RSA, give that key with --rsa-key-file. If it joined later, ask the publisher, ${showUserKey(userKeyOf(publisherId))}, to run "skep stream share-keys". If it has not joined, run "skep stream join" first.`,
    );
  }

  private keep(name: string, key: Buffer): void {
    if (this.keys.size >= KEYS_KEPT_MAX) this.keys.clear();
    this.keys.set(name, key);
  }
}

function nameOf({ publisherId }: EncryptedMessage, id: string): string {
  return `${publisherId.length} ${mapKey(publisherId)}${id}`;
}
