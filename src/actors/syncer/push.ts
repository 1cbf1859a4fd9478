import { filter, merge, type Observable } from 'rxjs';
import { at, collect, groupBy, mapAhead } from '../../base/collections.ts';
import { isRefusal } from '../../base/refusal.ts';
import type { ServiceEndpoint } from '../../bus/service.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import { discardParcels, holdsOf } from '../../cluster/protocol/stamped-chunks.ts';
import { SYNCER } from '../../cluster/protocol/sync.ts';
import type { Scheduler } from '../../cluster/scheduler.ts';
import { encode } from '../../codec/codec.ts';
import type { HoldId } from '../../events/localstore.ts';
import { HOLDS_MAX, holdIds } from '../../events/localstore.ts';
import { receiptDigest } from '../../events/sync-statements.ts';
import { areaContains } from '../../formats/swarm/overlay.ts';
import { subscribePush } from '../../projections/localstore/subscriptions.ts';
import type { Member } from '../../rules/ledger/state.ts';
import type { Needs } from '../parts.ts';
import type { Exchange } from './exchange.ts';

export type PushParts = Needs<'ledger' | 'localstore' | 'peers' | 'nodeKey'>;

/** Before holds that found no receipts are offered again. A change among the peers cuts it short. */
const RETRY_MS = 5000;

/** The receiving side of push sync. */
export function pushEndpoints(parts: PushParts, exchange: Exchange, scheduler: Scheduler): ServiceEndpoint[] {
  const { messenger, peers, ledger, localstore, nodeKey } = parts;
  const receiptFor = (holds: HoldId[]): Buffer => nodeKey.sign(receiptDigest(ledger.genesis, holds));
  return [
    messenger.answer(SYNCER.push, async ({ parcel, ...signed }) => {
      const { overlay } = await peers.senderOf(signed, parcel.postage.signature);
      const receiving = scheduler.run('high', () => exchange.receive(overlay, parcel));
      const refused = await exchange.expecting(parcel.postage.slots, receiving);
      const receipt = receiptFor(holdsOf(parcel.postage).filter((_, index) => !refused.includes(index)));
      discardParcels({ parcels: [parcel] });
      return { receipt, refused };
    }),
    messenger.answer(SYNCER.offer, async ({ holds, ...signed }) => {
      const { overlay } = await peers.senderOf(signed, encode(holdIds, holds));
      await exchange.recheck(holds);
      await exchange.absorb(
        overlay,
        holds,
        async (wanted) => (await peers.ask(overlay, SYNCER.deliver, { holds: wanted })).parcels,
      );
      const missing = await localstore.missing(holds);
      // A stand-in gives no receipt, or two nodes could each hand a chunk over to the other.
      const area = ledger.roster.placement.areaOf(peers.overlay);
      const belongHere = holds.every(({ address }) => areaContains(area, address));
      return { receipt: missing.length === 0 && belongHere ? receiptFor(holds) : null };
    }),
    messenger.answer(SYNCER.unsynced, async ({ ranges }) => ({
      counts: await collect(mapAhead(ranges, 1, (range) => localstore.countUnsynced(range))),
    })),
    messenger.answer(
      SYNCER.deliver,
      async ({ holds }) => ({
        parcels: await scheduler.run('mid', () => exchange.pack(holds)),
      }),
      discardParcels,
    ),
  ];
}

export function topologyChanges({ ledger, peers }: Pick<PushParts, 'ledger' | 'peers'>): Observable<unknown> {
  return merge(peers.changed, ledger.changed.pipe(filter(({ members }) => members.length > 0)));
}

/** Works through the push index, and waits for more. It returns once there is cause to start over. */
export async function pushUnsynced(parts: PushParts, signal: AbortSignal): Promise<void> {
  const startOver = new AbortController();
  const stop = (): void => startOver.abort();
  const changes = topologyChanges(parts).subscribe(stop);
  signal.addEventListener('abort', stop);
  let retry: NodeJS.Timeout | undefined;
  let hasFailures = false;
  try {
    for await (const page of subscribePush(parts.localstore, HOLDS_MAX, startOver.signal)) {
      clearTimeout(retry);
      const { placement } = parts.ledger.roster;
      const groups = groupBy(await withBytes(parts, page), ({ address }) => placement.byDistance(address));
      const outcomes = await Promise.all([...groups.values()].map((holds) => pushGroup(parts, holds)));
      hasFailures ||= outcomes.includes(false) || [...groups.values()].flat().length < page.length;
      if (hasFailures) retry = setTimeout(stop, RETRY_MS);
    }
  } finally {
    clearTimeout(retry);
    changes.unsubscribe();
    signal.removeEventListener('abort', stop);
  }
}

/** A lost chunk would cost its whole group the receipt, so it waits for its repair. */
async function withBytes({ localstore }: PushParts, holds: HoldId[]): Promise<HoldId[]> {
  if (localstore.totals.lost === 0) return holds;
  const locations = await localstore.locate(holds.map(({ address }) => address));
  return holds.filter((_, index) => locations[index]?.slot !== null);
}

/** Offers holds to their replicas, or to stand-ins for the dead. True once they have left the push index. */
async function pushGroup({ ledger, peers, messenger }: PushParts, holds: HoldId[]): Promise<boolean> {
  const { placement } = ledger.roster;
  const { address } = at(holds, 0);
  const isOther = ({ overlay }: Member): boolean => !overlay.equals(peers.overlay);
  const replicas = placement.replicasOf(address);
  const targets = placement
    .byDistance(address)
    .filter(({ overlay }) => peers.isWorthAsking(overlay))
    .slice(0, placement.copies);
  const content = encode(holdIds, holds);
  try {
    const offers = targets
      .filter(isOther)
      .map(({ overlay }) => peers.ask(overlay, SYNCER.offer, { ...peers.signFor(overlay, content), holds }));
    const receipts = (await Promise.all(offers)).flatMap(({ receipt }) => receipt ?? []);
    if (receipts.length < replicas.filter(isOther).length) return false;
    // A copy is given up only against every replica's signed receipt, which the event keeps.
    await messenger.ask(VALIDATOR.record, {
      event: { type: 'ChunksSynced', holds, receipts, handedOver: replicas.every(isOther) },
    });
    return true;
  } catch (error) {
    if (isRefusal(error)) return false;
    throw error;
  }
}
