import { ZERO_HASH } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import type { StampedChunks } from '../../cluster/protocol/stamped-chunks.ts';
import type { StampRefId } from '../../events/localstore.ts';
import { STAMP_REFS_MAX } from '../../events/localstore.ts';
import { type Area, areaContains } from '../../formats/swarm/overlay.ts';
import type { Localstore } from '../../projections/localstore/localstore.ts';
import { subscribePull } from '../../projections/localstore/subscriptions.ts';
import type { Interval } from '../../rules/localstore/sync.ts';
import { EchoSuppression } from './echo-suppression.ts';
import type { Exchange, FetchFrame } from './exchange.ts';
import { RecentStampRefs } from './recent-stamp-references.ts';

export type StreamInfo = { key: string; epoch: Buffer; cursor: number };
export type StreamPage = Interval & { stampRefs: StampRefId[] };
export type StreamRange = { peer: Buffer; from: number; to: number | null; area: Area };

/**
 * What the stream protocol carries. The protocol knows only of streams named `<provider>/<key>`, their
 * positions, and offers. Where those come from and what is done with them is the provider's business.
 */
export interface StreamProvider {
  readonly name: string;
  streams(): StreamInfo[];
  /** Pages that cover the range without a gap, with the stamp references that concern the subscriber's area. */
  read(key: string, range: StreamRange, signal: AbortSignal): AsyncIterator<StreamPage>;
  /** The stamped chunks are discarded once they are sent, so they must be made for the purpose. */
  pack(stampRefs: StampRefId[]): Promise<StampedChunks[]>;
  /** Takes what this node needs of an offer, and returns how many chunks that was. */
  absorb<StampRef extends StampRefId>(
    peer: Buffer,
    stampRefs: StampRef[],
    fetch: FetchFrame<StampRef>,
  ): Promise<number>;
}

/** An upload's own push reaches the other replicas first, and the offer then finds nothing wanted. */
const LIVE_SETTLE_MS = 1000;

/** The reserve, as one stream for each bin of the pull index. */
export function reserveProvider(
  localstore: Localstore,
  exchange: Exchange,
  recent = new RecentStampRefs(),
): StreamProvider {
  const echoSuppression = new EchoSuppression(localstore);
  return {
    name: 'reserve',
    streams: () =>
      localstore.totals.binCursors.map((cursor, bin) => ({
        key: String(bin),
        epoch: localstore.cursor?.first ?? ZERO_HASH,
        cursor,
      })),
    async *read(key, { peer, from, to, area }, signal) {
      const bin = Number(key);
      const firstNeeded = to === null ? echoSuppression.listen(peer, bin, signal) : undefined;
      const isWanted = ({ address }: StampRefId): boolean => areaContains(area, address);
      const range = { bin, from, to, limit: STAMP_REFS_MAX, settleMs: LIVE_SETTLE_MS, isWanted, firstNeeded };
      yield* subscribePull(localstore, range, signal);
    },
    pack: (stampRefs) => exchange.pack(stampRefs),
    absorb: (peer, stampRefs, fetch) =>
      exchange.absorb(
        peer,
        stampRefs.filter((stampRef) => !recent.has(stampRef)),
        fetch,
        echoSuppression.noting(peer, exchange.store),
      ),
  };
}

export function parseStreamName(name: string): { provider: string; key: string } {
  const [provider = '', ...rest] = name.split('/');
  return { provider, key: rest.join('/') };
}

export function toBitVector(indexes: readonly number[], length: number): Buffer {
  const bits = Buffer.alloc(Math.ceil(length / 8));
  for (const index of indexes) bits[index >> 3] = at(bits, index >> 3) | (1 << (index % 8));
  return bits;
}

export function selectByBits<T>(items: readonly T[], bits: Buffer): T[] {
  return items.filter((_, index) => ((bits[index >> 3] ?? 0) >> (index % 8)) & 1);
}
