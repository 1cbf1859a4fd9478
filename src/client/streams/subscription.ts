import { Observable } from 'rxjs';
import { addTo, interleave } from '../../base/collections.ts';
import { allowManyListeners, pause, warn } from '../../base/native/platform.ts';
import { Refusal } from '../../base/refusal.ts';
import type { MessageRef } from '../../formats/streams/message.ts';
import { badProof } from '../../log/entry-excerpt.ts';
import { isWorthRetrying, retryPauseMs, withQuery } from '../api-client.ts';
import { Misrouted } from '../proxy-answers.ts';
import type { Session } from '../session.ts';
import type { TrustedState } from '../trusted-state.ts';
import type { Keyring } from './keyring.ts';
import { pagesFrom } from './page-socket.ts';
import type { Erasure, Verified } from './page-verifier.ts';
import { type Message, PageVerifier, UnreadableMessage } from './page-verifier.ts';

/** A switch to another node is not worth a warning. With pauses of two seconds, one follows each minute. */
const FAILURES_BEFORE_WARNING = 3;
const WARN_EVERY_FAILURES = 30;

/**
 * `chain`: the publisher's messages before this one never reached the cluster. `positions`: these were not
 * delivered.
 */
export type Gap = { streamId: string; partition: number } & (
  | { kind: 'chain'; publisherId: string; msgChainId: string; missing: MessageRef; position: number }
  | { kind: 'positions'; from: number; to: number }
);

export type SubscriptionEvents = {
  /**
   * A message that failed verification, or as an `UnreadableMessage` decryption, and was not delivered. The
   * subscription goes on. Without a listener, the first that cannot be read is a process warning.
   */
  error: [Refusal];
  /** Messages that were erased. That is no gap and no fault. */
  erased: [Erasure];
  gap: [Gap];
  /**
   * The connection was lost, and is being made again. Without a listener, a lasting loss is a process
   * warning.
   */
  reconnect: [Refusal];
};

/** `to` ends it before that position. */
export type PartitionRange = { partition: number; from: number; to: number | null };

/** Verified messages, in order within each partition. Each iteration or observer starts at the same place. */
export class Subscription extends Observable<Message> implements AsyncIterable<Message> {
  private readonly listeners = new Map<keyof SubscriptionEvents, ((...event: never) => void)[]>();
  private hasWarned = false;
  private readonly closing = new AbortController();

  constructor(
    private readonly session: Session,
    private readonly state: TrustedState,
    readonly streamId: string,
    readonly ranges: readonly PartitionRange[],
    /** What no proof shows, in plain sentences. */
    readonly notChecked: readonly string[] = [],
    private readonly keyring: (() => Promise<Keyring>) | null = null,
  ) {
    super((observer) => {
      const unsubscribed = new AbortController();
      const forward = async (): Promise<void> => {
        for await (const message of this.messages(unsubscribed.signal)) observer.next(message);
      };
      forward().then(
        () => observer.complete(),
        (error) => observer.error(error),
      );
      return () => unsubscribed.abort();
    });
  }

  on<Name extends keyof SubscriptionEvents>(
    name: Name,
    listener: (...event: SubscriptionEvents[Name]) => void,
  ): this {
    addTo(this.listeners, name, listener);
    return this;
  }

  /** Ends all iterations and observers. */
  close(): void {
    this.closing.abort();
  }

  [Symbol.asyncIterator](): AsyncGenerator<Message> {
    return this.messages();
  }

  private async *messages(unsubscribed?: AbortSignal): AsyncGenerator<Message> {
    const ended = new AbortController();
    const end = (): void => ended.abort();
    const causes = [this.closing.signal, this.session.api.signal, unsubscribed].flatMap(
      (signal) => signal ?? [],
    );
    allowManyListeners(ended.signal, ...causes);
    for (const cause of causes) cause.addEventListener('abort', end);
    if (causes.some(({ aborted }) => aborted)) end();
    try {
      for await (const message of interleave(this.ranges.map((range) => this.follow(range, ended.signal)))) {
        if (ended.signal.aborted) return;
        yield message;
      }
    } finally {
      end();
      for (const cause of causes) cause.removeEventListener('abort', end);
    }
  }

  /** One cursor carries on across connections and nodes, so nothing is lost or repeated. */
  private async *follow(
    { partition, from, to }: PartitionRange,
    signal: AbortSignal,
  ): AsyncGenerator<Message> {
    const { session, streamId } = this;
    const { api } = session;
    const verifier = new PageVerifier(
      await session.genesis(),
      this.state,
      { streamId, partition },
      this.keyring,
    );
    const isOver = (): boolean => signal.aborted || (to !== null && next >= to);
    let [next, failures, nodesDoubted, nodesMisrouted] = [from, 0, 0, 0];
    let hasConnected = false;
    /** Another node may have what this one spoils or withholds. */
    const doubt = (refusal: Refusal): void => {
      if (++nodesDoubted < api.nodes.length)
        throw new Refusal('no_answer', refusal.message, { cause: refusal });
    };
    while (!isOver()) {
      const node = api.base;
      try {
        const path = withQuery('/skep/messages', { stream: streamId, partition, from: next, proofs: true });
        for await (const frame of pagesFrom(api, path, await session.readerHeaders(streamId), signal)) {
          hasConnected = true;
          for (const outcome of await verifier.verify(frame)) {
            const place = placeOf(outcome);
            if (!place || place.from < next) {
              const refusal = place
                ? badProof(`the message at position ${place.from} is sent again`)
                : (outcome as Refusal);
              this.emit('error', refusal);
              doubt(refusal);
              continue;
            }
            if (place.from > next) {
              doubt(badProof(`the messages from position ${next} on are left out`));
              this.emit('gap', { streamId, partition, kind: 'positions', from: next, to: place.from });
            }
            [next, failures, nodesDoubted] = [place.to, 0, 0];
            const message = to === null || place.from < to ? this.report(outcome as Verified) : null;
            if (message) yield message;
            if (isOver()) return;
          }
        }
      } catch (error) {
        if (signal.aborted) return;
        if (!isWorthRetrying(error)) throw error;
        // Once a connection has worked, a proxy's odd answer may be only its page for an outage.
        if (error instanceof Misrouted && !hasConnected && ++nodesMisrouted >= api.nodes.length) throw error;
        this.reportReconnect(error, failures);
        api.leave(node);
        await pause(retryPauseMs(failures++), signal);
      }
    }
  }

  /** False if nobody listens. */
  private emit<Name extends keyof SubscriptionEvents>(
    name: Name,
    ...event: SubscriptionEvents[Name]
  ): boolean {
    const listeners = this.listeners.get(name) ?? [];
    for (const listener of listeners) listener(...(event as never));
    return listeners.length > 0;
  }

  private reportReconnect(cause: Refusal, failures: number): void {
    if (this.emit('reconnect', cause) || failures % WARN_EVERY_FAILURES !== FAILURES_BEFORE_WARNING) return;
    warn(`The subscription to ${this.streamId} is reconnecting. ${cause.message}`);
  }

  /** Tells the listeners what there is to tell, and returns the message to deliver, if it is one. */
  private report(outcome: Verified): Message | null {
    if (outcome instanceof UnreadableMessage) {
      if (!this.emit('error', outcome) && !this.hasWarned)
        warn(`${outcome.message} Listen for "error" to hear of others.`);
      this.hasWarned = true;
      return null;
    }
    if ('erasedAt' in outcome) {
      this.emit('erased', outcome);
      return null;
    }
    const { streamId, partition, position, gap, publisherId, msgChainId, prevMsgRef: missing } = outcome;
    if (gap && missing)
      this.emit('gap', { streamId, partition, kind: 'chain', publisherId, msgChainId, missing, position });
    return outcome;
  }
}

/** Null for a refusal of something whose place is not proved. */
function placeOf(outcome: Verified | Refusal): { from: number; to: number } | null {
  if ('position' in outcome) return { from: outcome.position, to: outcome.position + 1 };
  return outcome instanceof Refusal ? null : outcome;
}
