import { Observable, type Subscriber, type Subscription } from 'rxjs';
import { mapKey } from '../../base/bytes.ts';
import { memoized } from '../../base/collections.ts';
import { nextTurn } from '../../base/native/platform.ts';
import { attempt, Refusal } from '../../base/refusal.ts';
import type { Bus } from '../../bus/bus.ts';
import { NOTICES } from '../../cluster/protocol/endpoints.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import { type ChunkBody, parseChunkBody, serializeChunkBody } from '../../formats/swarm/chunk.ts';
import { mayBeEnvelope } from '../../formats/swarm/pss/envelope.ts';
import { Mailbox } from '../../formats/swarm/pss/mailbox.ts';

/** Each topic costs an ECDH for every chunk that may be a message. The first limit keeps room for other keys. */
export const TOPICS_PER_KEY_MAX = 128;
export const TOPICS_MAX = 1024;
/** These take 16 MiB. */
export const UNOPENED_MAX = 4096;

/** One key's mailbox, with its subscribers by topic. */
type Recipient = { mailbox: Mailbox; subscribers: Map<string, Set<Subscriber<Buffer>>> };

/**
 * Brings PSS messages to this node's subscribers, whichever node took them. Only its recipient can tell a
 * message from an encrypted chunk, so every node that has subscribers tries each chunk that may be one.
 */
export class PostOffice {
  private readonly recipients = new Map<string, Recipient>();
  private readonly unopened: Buffer[] = [];
  private notices: Subscription | null = null;
  private isOpening = false;

  constructor(private readonly bus: Pick<Bus, 'subject' | 'notify' | 'notices'>) {}

  /** Call it for each chunk that was uploaded by itself, once that is stored. */
  announce(body: ChunkBody): void {
    if (mayBeEnvelope(body)) this.bus.notify(this.bus.subject(NOTICES.envelope), serializeChunkBody(body));
  }

  /** Why a subscription would be refused now, if it would. */
  checkRoom(key: SigningKey, topic: Buffer): Refusal | null {
    const topics = this.recipients.get(mapKey(key.address))?.subscribers;
    if (topics?.has(mapKey(topic))) return null;
    if ((topics?.size ?? 0) >= TOPICS_PER_KEY_MAX) return tooManyTopics(`${TOPICS_PER_KEY_MAX} of your`);
    const all = [...this.recipients.values()].reduce((sum, { subscribers }) => sum + subscribers.size, 0);
    return all >= TOPICS_MAX ? tooManyTopics(String(TOPICS_MAX)) : null;
  }

  /** The messages on a topic from now on: those for this key, and those that name no recipient. */
  messages(key: SigningKey, topic: Buffer): Observable<Buffer> {
    return new Observable((subscriber) => {
      const refusal = this.checkRoom(key, topic);
      if (refusal) throw refusal;
      const { mailbox, subscribers } = memoized(this.recipients, mapKey(key.address), () => ({
        mailbox: new Mailbox(key),
        subscribers: new Map(),
      }));
      const listeners = memoized(subscribers, mapKey(topic), () => new Set()).add(subscriber);
      subscriber.add(mailbox.listen(topic));
      subscriber.add(() => {
        listeners.delete(subscriber);
        if (listeners.size === 0) subscribers.delete(mapKey(topic));
        if (subscribers.size === 0) this.recipients.delete(mapKey(key.address));
        if (this.recipients.size === 0) this.stopListening();
      });
      this.listen();
    });
  }

  private listen(): void {
    if (this.notices && !this.notices.closed) return;
    this.notices = this.bus.notices(this.bus.subject(NOTICES.envelope)).subscribe({
      next: (bytes) => this.receive(bytes),
      error: (error) => this.dismissAll(error),
    });
  }

  private stopListening(): void {
    this.notices?.unsubscribe();
    this.unopened.length = 0;
  }

  private receive(bytes: Buffer): void {
    // A notice is a view of all that NATS read with it, and a copy lets go of the rest.
    if (this.unopened.push(Buffer.from(bytes)) > UNOPENED_MAX)
      this.dismissAll(new Refusal('overloaded', 'Chunks come faster than this node can try them.'));
    else if (!this.isOpening) this.openAll().catch((error) => this.dismissAll(error));
  }

  /** Other requests get a turn after each mailbox. */
  private async openAll(): Promise<void> {
    this.isOpening = true;
    try {
      for (let bytes = this.unopened.shift(); bytes; bytes = this.unopened.shift()) {
        const body = attempt(parseChunkBody.bind(null, bytes));
        if (body instanceof Refusal) continue;
        for (const { mailbox, subscribers } of [...this.recipients.values()]) {
          const delivery = mailbox.open(body);
          if (delivery)
            for (const subscriber of subscribers.get(mapKey(delivery.topic)) ?? [])
              subscriber.next(delivery.message);
          await nextTurn();
        }
      }
    } finally {
      this.isOpening = false;
    }
  }

  /** A subscriber that may have missed a message must learn of it. */
  private dismissAll(error: unknown): void {
    const listeners = [...this.recipients.values()].flatMap(({ subscribers }) => [...subscribers.values()]);
    for (const subscriber of listeners.flatMap((some) => [...some])) subscriber.error(error);
  }
}

function tooManyTopics(count: string): Refusal {
  return new Refusal(
    'overloaded',
    `This node listens to ${count} PSS topics already. Leave one, or use another node.`,
  );
}
