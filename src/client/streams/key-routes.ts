import { hex } from '../../base/bytes.ts';
import type { Value } from '../../codec/codec.ts';
import { decodeJson } from '../../codec/codec.ts';
import { struct } from '../../codec/composite.ts';
import { userKeyOf } from '../../formats/keys/key-types.ts';
import type { KeyShare, KeyStatement } from '../../formats/streams/encryption/key-share.ts';
import {
  isSignedByPublisher,
  KEYS_PER_PAGE_MAX,
  keyAnswer,
  keyListing,
  keyRecipients,
  keyShare,
} from '../../formats/streams/encryption/key-share.ts';
import { badProof } from '../../log/entry-excerpt.ts';
import type { Query } from '../api-client.ts';
import { withQuery } from '../api-client.ts';
import type { Session } from '../session.ts';
import { ANSWER_MS_MAX } from '../session.ts';

const RETRY_MS = 60_000;

const keyReply = struct(keyAnswer);

/** Asks nodes for one publisher's keys on one stream. Every statement that it returns has that publisher's signature. */
export class KeyRoutes {
  constructor(
    private readonly session: Session,
    private readonly streamId: string,
    private readonly publisherId: Buffer,
  ) {}

  /** Without an id, the key that the publisher uses now. */
  async find(id: string | null, recipient?: Buffer): Promise<Value<typeof keyReply>> {
    const reply = decodeJson(
      keyReply,
      await this.get('key', { id, recipient: recipient && hex(recipient) }),
      'key',
    );
    const { statement } = reply;
    if (statement) await this.requireAuthentic(statement);
    if (statement && id !== null && statement.groupKeyId !== id) throw badProof('the node gave another key');
    return reply;
  }

  async *all(): AsyncGenerator<Value<typeof keyListing>[number]> {
    for (let from = 0; ; from += KEYS_PER_PAGE_MAX) {
      const { keys } = decodeJson(struct({ keys: keyListing }), await this.get('keys', { from }), 'keys');
      for (const listed of keys) {
        await this.requireAuthentic(listed.statement);
        yield listed;
      }
      if (keys.length < KEYS_PER_PAGE_MAX) return;
    }
  }

  async recipientsOf(id: string): Promise<Buffer[]> {
    return decodeJson(struct({ recipients: keyRecipients }), await this.get('key/recipients', { id }), 'key')
      .recipients;
  }

  async share(share: KeyShare): Promise<void> {
    const { api } = this.session;
    const request = { body: JSON.stringify(keyShare.toJson(share)), silenceMs: ANSWER_MS_MAX };
    await api.retrying(() => api.json('POST', '/skep/streams/keys', request), RETRY_MS);
  }

  private async requireAuthentic(statement: KeyStatement): Promise<void> {
    const isWanted =
      statement.streamId === this.streamId &&
      userKeyOf(statement.publisherId).equals(userKeyOf(this.publisherId));
    if (!isWanted || !isSignedByPublisher(await this.session.genesis(), statement))
      throw badProof("the group key is not signed by the message's publisher");
  }

  private get(route: string, query: Query): Promise<unknown> {
    const owner = { stream: this.streamId, publisher: hex(userKeyOf(this.publisherId)) };
    return this.session.api.get(withQuery(`/skep/streams/${route}`, { ...owner, ...query }), {
      silenceMs: ANSWER_MS_MAX,
    });
  }
}
