import { mapKey } from '../../../base/bytes.ts';
import { memoized } from '../../../base/collections.ts';
import type { SigningKey } from '../../keys/identity.ts';
import { sharedSecret } from '../access/session.ts';
import type { ChunkBody } from '../chunk.ts';
import { ephemeralKeyIn, keyOfTopic, openEnvelope } from './envelope.ts';

export type Delivery = { topic: Buffer; message: Buffer };

/** Finds the messages for one key among any chunks, on the topics that somebody listens to. */
export class Mailbox {
  private readonly topics = new Map<string, { topic: Buffer; topicKey: SigningKey; listeners: number }>();

  constructor(private readonly key: SigningKey) {}

  get topicCount(): number {
    return this.topics.size;
  }

  /** Returns the function that ends this subscription. A topic stays until its last one has ended. */
  listen(topic: Buffer): () => void {
    const name = mapKey(topic);
    const entry = memoized(this.topics, name, () => ({ topic, topicKey: keyOfTopic(topic), listeners: 0 }));
    entry.listeners++;
    let hasEnded = false;
    return () => {
      if (!hasEnded && --entry.listeners === 0) this.topics.delete(name);
      hasEnded = true;
    };
  }

  /**
   * A leaf of a plain file costs two comparisons. Of the chunks that look random, half hold no point of the
   * curve and cost a square root. The rest cost one ECDH for the key, and one more for each topic.
   */
  open(body: ChunkBody): Delivery | null {
    const ephemeral = this.topics.size > 0 ? ephemeralKeyIn(body) : null;
    if (!ephemeral) return null;
    const secret = sharedSecret(this.key, ephemeral);
    for (const { topic } of this.topics.values()) {
      const message = openEnvelope(body, secret, topic);
      if (message) return { topic, message };
    }
    for (const { topic, topicKey } of this.topics.values()) {
      const message = openEnvelope(body, sharedSecret(topicKey, ephemeral), topic);
      if (message) return { topic, message };
    }
    return null;
  }
}
