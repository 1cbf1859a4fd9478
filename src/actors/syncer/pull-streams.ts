import { randomBytes } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import type { Logger } from 'pino';
import { hex, sha256, ZERO_HASH } from '../../base/bytes.ts';
import { Refusal } from '../../base/refusal.ts';
import type { Peers } from '../../cluster/peers.ts';
import type { Messenger } from '../../cluster/protocol/endpoint.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import { type StreamStep, SYNCER } from '../../cluster/protocol/sync.ts';
import { encode } from '../../codec/codec.ts';
import { stampRefIds } from '../../events/localstore.ts';
import { takeoverDigest } from '../../events/sync-statements.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import { type Area, areaContains } from '../../formats/swarm/overlay.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import type { Localstore } from '../../projections/localstore/localstore.ts';
import { gapsBelow } from '../../rules/localstore/sync.ts';
import { parseStreamName, type StreamProvider, toBitVector } from './stream-provider.ts';

export type PullDeps = {
  logger: Logger;
  messenger: Messenger;
  ledger: Ledger;
  localstore: Localstore;
  peers: Peers;
  nodeKey: SigningKey;
};
export type PullTarget = { peer: Buffer; area: Area; areaVersion: number };

/** `left` is how many of its positions are known to be still to come. */
type Range = {
  stream: string;
  epoch: Buffer;
  provider: StreamProvider;
  from: number;
  to: number | null;
  left: number;
};
type Offer = Extract<StreamStep, { type: 'Offer' }>;

/** Shared out among the neighbours. Each stream holds an offer's chunks in memory. */
const HISTORY_STREAMS = { inAll: 6, perPeerMin: 2 };
/** Half of all chunks lie in one bin, so long gaps are cut into ranges that can run side by side. */
const HISTORY_RANGE_MAX = 16_384;

/** Pulls from one peer what belongs in this node's area: its history and, beside that, what is new. */
export class PullStreams {
  private ranges: Range[] | null = null;
  private session: Buffer = ZERO_HASH;

  constructor(
    private readonly deps: PullDeps,
    private readonly providers: readonly StreamProvider[],
    readonly target: PullTarget,
    private readonly onArrival: (chunks: number) => void,
  ) {}

  /** The peer's stamp references that are still to be looked at. Null until the peer has said. */
  get backlog(): number | null {
    return this.ranges?.reduce((sum, { left }) => sum + left, 0) ?? null;
  }

  /** Asks the peer how far its streams reach. What was synced before is on record, and is left out. */
  async plan(signal: AbortSignal): Promise<void> {
    const ranges = await this.rangesToPull();
    if (signal.aborted) return;
    [this.ranges, this.session] = [ranges, randomBytes(32)];
  }

  forgetPlan(): void {
    this.ranges = null;
  }

  pullHistory(signal: AbortSignal): Promise<void> {
    return this.followAll(
      (this.ranges ?? []).filter(({ to }) => to !== null),
      this.historyStreams,
      signal,
    );
  }

  /** Ends only by a failure or by the signal. */
  pullNews(signal: AbortSignal): Promise<void> {
    const live = (this.ranges ?? []).filter(({ to }) => to === null);
    return this.followAll(live, live.length, signal);
  }

  /** One range's failure ends the others. */
  private async followAll(waiting: Range[], atOnce: number, signal: AbortSignal): Promise<void> {
    const { session } = this;
    const ended = new AbortController();
    setMaxListeners(0, ended.signal);
    const end = (): void => ended.abort();
    signal.addEventListener('abort', end);
    const work = async (): Promise<void> => {
      for (let range = waiting.shift(); range; range = waiting.shift())
        await this.follow(range, session, ended.signal);
    };
    try {
      await Promise.all(Array.from({ length: atOnce }, work));
    } finally {
      end();
      signal.removeEventListener('abort', end);
    }
  }

  private get historyStreams(): number {
    const { ledger, peers } = this.deps;
    const neighbours = Math.max(1, ledger.roster.placement.neighboursOf(peers.overlay).length);
    return Math.max(HISTORY_STREAMS.perPeerMin, Math.ceil(HISTORY_STREAMS.inAll / neighbours));
  }

  private async rangesToPull(): Promise<Range[]> {
    const { peer } = this.target;
    const { streams } = await this.deps.peers.ask(peer, SYNCER.streams, {});
    const ranges: Range[] = [];
    for (const { name: stream, epoch, cursor } of streams) {
      const provider = this.providers.find(({ name }) => name === parseStreamName(stream).provider);
      if (!provider) continue;
      const gaps = gapsBelow(await this.deps.localstore.intervals(peer, stream, epoch), cursor);
      for (const gap of gaps) {
        for (let { from } = gap; from < gap.to; from += HISTORY_RANGE_MAX) {
          const to = Math.min(gap.to, from + HISTORY_RANGE_MAX);
          ranges.push({ stream, epoch, provider, from, to, left: to - from });
        }
      }
      ranges.push({ stream, epoch, provider, from: cursor, to: null, left: 0 });
    }
    return ranges;
  }

  private async follow(range: Range, session: Buffer, signal: AbortSignal): Promise<void> {
    if (signal.aborted) return;
    const { peers } = this.deps;
    const { peer, area } = this.target;
    const { stream, epoch, from, to } = range;
    const request = {
      session,
      stream,
      epoch,
      from,
      to,
      area,
      priority: to === null ? 'mid' : 'low',
    } as const;
    const { subscription } = await peers.ask(peer, SYNCER.subscribe, {
      ...request,
      ...peers.signFor(peer, Buffer.from(stream)),
    });
    // If this is lost, the server lets the subscription lapse.
    const unsubscribe = (): void =>
      void peers.ask(peer, SYNCER.unsubscribe, { subscription }).catch(() => {});
    if (signal.aborted) return unsubscribe();
    signal.addEventListener('abort', unsubscribe);
    while (!signal.aborted) {
      const { step } = await peers.ask(peer, SYNCER.next, { subscription });
      if (step.type === 'Finished') return signal.removeEventListener('abort', unsubscribe);
      if (step.type === 'Quit' && !signal.aborted)
        throw new Refusal('stream_state', `Member ${hex(peer)} quit stream ${stream}.`);
      if (step.type === 'Offer' && !signal.aborted) await this.takeOver(range, subscription, step);
    }
  }

  private async takeOver(
    range: Range,
    subscription: Buffer,
    { section, stampRefs, handover, cursor }: Offer,
  ): Promise<void> {
    const { peers, messenger, nodeKey, ledger } = this.deps;
    const { peer, area, areaVersion } = this.target;
    if (
      section.stream !== range.stream ||
      section.from !== range.from ||
      !section.root.equals(sha256(encode(stampRefIds, stampRefs)))
    ) {
      throw new Refusal('stream_state', `Member ${hex(peer)} offered another section than was due.`);
    }
    range.left = (range.to ?? cursor) - section.from;
    const offered = stampRefs
      .map(({ address, batchId, uploadId, timestamp }, index) => ({
        address,
        batchId,
        uploadId,
        timestamp,
        index,
      }))
      .filter(({ address }) => areaContains(area, address));
    const arrived = await range.provider.absorb(peer, offered, async (frame) => {
      const wanted = toBitVector(
        frame.map(({ index }) => index),
        stampRefs.length,
      );
      return (await peers.ask(peer, SYNCER.want, { subscription, wanted })).stampedRuns;
    });
    this.onArrival(arrived);
    const takeover = nodeKey.sign(takeoverDigest(ledger.genesis, peer, section));
    await messenger.ask(VALIDATOR.record, {
      event: { type: 'SectionSynced', peer, areaVersion, section, handover, takeover },
    });
    range.from = section.to;
    range.left = (range.to ?? cursor) - section.to;
  }
}
