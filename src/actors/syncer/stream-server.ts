import { randomBytes } from 'node:crypto';
import { mapKey, sha256 } from '../../base/bytes.ts';
import { quote, Refusal } from '../../base/refusal.ts';
import type { ServiceEndpoint } from '../../bus/service.ts';
import type { Peers } from '../../cluster/peers.ts';
import type { Messenger, RequestOf } from '../../cluster/protocol/endpoint.ts';
import { discardStampedRuns } from '../../cluster/protocol/stamped-chunks.ts';
import { LONG_POLL_MS, type StreamStep, SYNCER } from '../../cluster/protocol/sync.ts';
import type { Priority, Scheduler } from '../../cluster/scheduler.ts';
import { encode } from '../../codec/codec.ts';
import type { StampRefId } from '../../events/localstore.ts';
import { stampRefIds } from '../../events/localstore.ts';
import { handoverDigest } from '../../events/sync-statements.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import {
  parseStreamName,
  type StreamInfo,
  type StreamPage,
  type StreamProvider,
  selectByBits,
} from './stream-provider.ts';

export type StreamServerDeps = {
  messenger: Messenger;
  ledger: Ledger;
  peers: Peers;
  nodeKey: SigningKey;
};

/** A live subscription for each of the 32 bins, and room for history. */
export const STREAMS_PER_PEER_MAX = 48;
const IDLE_MS_MAX = 4 * LONG_POLL_MS;

type Subscription = {
  peer: Buffer;
  session: Buffer;
  stream: string;
  epoch: Buffer;
  priority: Priority;
  provider: StreamProvider;
  pages: AsyncIterator<StreamPage>;
  /** A read that outlasted a long poll, and that the next one takes up. */
  reading: Promise<IteratorResult<StreamPage>> | null;
  offered: StampRefId[];
  ended: AbortController;
  idleTimer: NodeJS.Timeout;
};

/** The serving side of pull sync. A subscriber asks for each step, so none can fall behind on us. */
export class StreamServer {
  private readonly subscriptions = new Map<string, Subscription>();

  constructor(
    private readonly deps: StreamServerDeps,
    private readonly providers: readonly StreamProvider[],
    private readonly scheduler: Scheduler,
  ) {}

  get endpoints(): ServiceEndpoint[] {
    const { messenger } = this.deps;
    return [
      messenger.answer(SYNCER.streams, () => ({
        streams: this.providers.flatMap(({ name, streams }) =>
          streams().map(({ key, epoch, cursor }) => ({ name: `${name}/${key}`, epoch, cursor })),
        ),
      })),
      messenger.answer(SYNCER.subscribe, async (request) => ({
        subscription: await this.subscribe(request),
      })),
      messenger.answer(SYNCER.next, async ({ subscription }) => ({ step: await this.next(subscription) })),
      messenger.answer(
        SYNCER.want,
        async ({ subscription, wanted }) => {
          const { provider, offered, priority } = this.find(subscription);
          return {
            stampedRuns: await this.scheduler.run(priority, () =>
              provider.pack(selectByBits(offered, wanted)),
            ),
          };
        },
        discardStampedRuns,
      ),
      messenger.answer(SYNCER.unsubscribe, ({ subscription }) => {
        this.end(mapKey(subscription));
        return {};
      }),
    ];
  }

  /** Ends these subscriptions, by default all. Whoever waits on one is told `Quit`. */
  quit(isOver: (subscription: Subscription) => boolean = () => true): void {
    for (const [name, subscription] of this.subscriptions) if (isOver(subscription)) this.end(name);
  }

  private async subscribe(request: RequestOf<typeof SYNCER.subscribe>): Promise<Buffer> {
    const { session, stream, epoch, from, to, area, priority } = request;
    const { overlay: peer } = await this.deps.peers.senderOf(request, Buffer.from(stream));
    this.quit((other) => other.peer.equals(peer) && !other.session.equals(session));
    const { provider, key, info } = this.streamNamed(stream);
    if (!info.epoch.equals(epoch) || from > (to ?? info.cursor) || (to ?? 0) > info.cursor) {
      throw new Refusal(
        'stream_state',
        `Stream ${stream} has no such range in that epoch. Ask for its cursor again.`,
      );
    }
    if (
      [...this.subscriptions.values()].filter((other) => other.peer.equals(peer)).length >=
      STREAMS_PER_PEER_MAX
    ) {
      throw new Refusal(
        'overloaded',
        `A peer is served at most ${STREAMS_PER_PEER_MAX} streams. Unsubscribe from one.`,
      );
    }
    const id = randomBytes(32);
    const ended = new AbortController();
    const pages = provider.read(key, { peer, from, to, area }, ended.signal);
    const idleTimer = setTimeout(() => this.end(mapKey(id)), IDLE_MS_MAX).unref();
    this.subscriptions.set(mapKey(id), {
      peer,
      session,
      stream,
      epoch,
      priority,
      provider,
      pages,
      reading: null,
      offered: [],
      ended,
      idleTimer,
    });
    return id;
  }

  private async next(id: Buffer): Promise<StreamStep> {
    const subscription = this.find(id);
    const { peer, stream, epoch, ended } = subscription;
    subscription.offered = [];
    subscription.reading ??= subscription.pages.next();
    const result = await withinLongPoll(subscription.reading);
    if (!result) return { type: 'Idle' };
    subscription.reading = null;
    if (ended.signal.aborted) return { type: 'Quit' };
    if (result.done) {
      this.end(mapKey(id));
      return { type: 'Finished' };
    }
    const { from, to, stampRefs } = result.value;
    const section = { stream, epoch, from, to, root: sha256(encode(stampRefIds, stampRefs)) };
    const handover = this.deps.nodeKey.sign(handoverDigest(this.deps.ledger.genesis, peer, section));
    subscription.offered = stampRefs;
    return { type: 'Offer', section, stampRefs, handover, cursor: this.streamNamed(stream).info.cursor };
  }

  private streamNamed(name: string): { provider: StreamProvider; key: string; info: StreamInfo } {
    const { provider: providerName, key } = parseStreamName(name);
    const provider = this.providers.find((candidate) => candidate.name === providerName);
    const info = provider?.streams().find((stream) => stream.key === key);
    if (!provider || !info)
      throw new Refusal('stream_state', `There is no stream ${quote(name)}. Ask for the list.`);
    return { provider, key, info };
  }

  private find(id: Buffer): Subscription {
    const subscription = this.subscriptions.get(mapKey(id));
    if (!subscription) throw new Refusal('stream_state', 'The subscription has ended. Subscribe again.');
    subscription.idleTimer.refresh();
    return subscription;
  }

  private end(name: string): void {
    const subscription = this.subscriptions.get(name);
    this.subscriptions.delete(name);
    clearTimeout(subscription?.idleTimer);
    subscription?.ended.abort();
  }
}

function withinLongPoll<T>(reading: Promise<T>): Promise<T | null> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => resolve(null), LONG_POLL_MS).unref();
    reading.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}
