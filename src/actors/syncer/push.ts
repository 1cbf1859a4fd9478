import { filter, merge, type Observable } from 'rxjs';
import { at, collect, groupBy, mapAhead } from '../../base/collections.ts';
import { isRefusal } from '../../base/refusal.ts';
import type { ServiceEndpoint } from '../../bus/service.ts';
import type { Peers } from '../../cluster/peers.ts';
import type { Messenger } from '../../cluster/protocol/endpoint.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import { discardStampedRuns, stampRefsOf } from '../../cluster/protocol/stamped-chunks.ts';
import { SYNCER } from '../../cluster/protocol/sync.ts';
import type { Scheduler } from '../../cluster/scheduler.ts';
import { encode } from '../../codec/codec.ts';
import type { StampRefId } from '../../events/localstore.ts';
import { STAMP_REFS_MAX, stampRefIds } from '../../events/localstore.ts';
import { receiptDigest } from '../../events/sync-statements.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import { areaContains } from '../../formats/swarm/overlay.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import type { Localstore } from '../../projections/localstore/localstore.ts';
import { subscribePush } from '../../projections/localstore/subscriptions.ts';
import type { Member } from '../../rules/ledger/state.ts';
import type { StateCheck } from '../service.ts';
import type { Exchange } from './exchange.ts';

export type PushDeps = {
  messenger: Messenger;
  ledger: Ledger;
  localstore: Localstore;
  peers: Peers;
  nodeKey: SigningKey;
};

/** How long stamp references that got no receipts wait for their next offer, unless the peers change. */
const RETRY_MS = 5000;

/** The receiving side of push sync. */
export function pushEndpoints(
  deps: PushDeps,
  exchange: Exchange,
  scheduler: Scheduler,
  requireActive: StateCheck,
): ServiceEndpoint[] {
  const { messenger, peers, ledger, localstore, nodeKey } = deps;
  const receiptFor = (stampRefs: StampRefId[]): Buffer =>
    nodeKey.sign(receiptDigest(ledger.genesis, stampRefs));
  return [
    messenger.answer(SYNCER.push, async ({ stamped, ...signed }) => {
      requireActive();
      const { overlay } = await peers.senderOf(signed, stamped.postage.signature);
      const receiving = scheduler.run('high', () => exchange.receive(overlay, stamped));
      const refused = await exchange.expecting(stamped.postage.slots, receiving);
      const receipt = receiptFor(stampRefsOf(stamped.postage).filter((_, index) => !refused.includes(index)));
      discardStampedRuns({ stampedRuns: [stamped] });
      return { receipt, refused };
    }),
    messenger.answer(SYNCER.offer, async ({ stampRefs, ...signed }) => {
      requireActive();
      const { overlay } = await peers.senderOf(signed, encode(stampRefIds, stampRefs));
      await exchange.recheck(stampRefs);
      await exchange.absorb(
        overlay,
        stampRefs,
        async (wanted) => (await peers.ask(overlay, SYNCER.deliver, { stampRefs: wanted })).stampedRuns,
      );
      const missing = await localstore.missing(stampRefs);
      // A fallback replica gives no receipt, or two nodes could each hand a chunk over to the other.
      const area = ledger.roster.placement.areaOf(peers.overlay);
      const belongHere = stampRefs.every(({ address }) => areaContains(area, address));
      return { receipt: missing.length === 0 && belongHere ? receiptFor(stampRefs) : null };
    }),
    messenger.answer(SYNCER.unsynced, async ({ ranges }) => ({
      counts: await collect(mapAhead(ranges, 1, (range) => localstore.countUnsynced(range))),
    })),
    messenger.answer(
      SYNCER.deliver,
      async ({ stampRefs }) => ({
        stampedRuns: await scheduler.run('mid', () => exchange.pack(stampRefs)),
      }),
      discardStampedRuns,
    ),
  ];
}

export function topologyChanges({ ledger, peers }: Pick<PushDeps, 'ledger' | 'peers'>): Observable<unknown> {
  return merge(peers.changed, ledger.changed.pipe(filter(({ members }) => members.length > 0)));
}

/** Works through the push index, and waits for more. It returns once there is cause to start over. */
export async function pushUnsynced(deps: PushDeps, signal: AbortSignal): Promise<void> {
  const startOver = new AbortController();
  const stop = (): void => startOver.abort();
  const changes = topologyChanges(deps).subscribe(stop);
  signal.addEventListener('abort', stop);
  let retry: NodeJS.Timeout | undefined;
  let hasFailures = false;
  try {
    for await (const page of subscribePush(deps.localstore, STAMP_REFS_MAX, startOver.signal)) {
      clearTimeout(retry);
      const { placement } = deps.ledger.roster;
      const groups = groupBy(await withBytes(deps, page), ({ address }) => placement.byDistance(address));
      const outcomes = await Promise.all([...groups.values()].map((stampRefs) => pushGroup(deps, stampRefs)));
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
async function withBytes({ localstore }: PushDeps, stampRefs: StampRefId[]): Promise<StampRefId[]> {
  if (localstore.totals.lost === 0) return stampRefs;
  const locations = await localstore.locate(stampRefs.map(({ address }) => address));
  return stampRefs.filter((_, index) => locations[index]?.slot !== null);
}

/**
 * Offers stamp references to their replicas, or to fallback replicas for the dead. True once they have left
 * the push index.
 */
async function pushGroup({ ledger, peers, messenger }: PushDeps, stampRefs: StampRefId[]): Promise<boolean> {
  const { placement } = ledger.roster;
  const { address } = at(stampRefs, 0);
  const isOther = ({ overlay }: Member): boolean => !overlay.equals(peers.overlay);
  const replicas = placement.replicasOf(address);
  const targets = placement
    .byDistance(address)
    .filter(({ overlay }) => peers.isWorthAsking(overlay))
    .slice(0, placement.copies);
  const content = encode(stampRefIds, stampRefs);
  try {
    const offers = targets
      .filter(isOther)
      .map(({ overlay }) =>
        peers.ask(overlay, SYNCER.offer, { ...peers.signFor(overlay, content), stampRefs }),
      );
    const receipts = (await Promise.all(offers)).flatMap(({ receipt }) => receipt ?? []);
    if (receipts.length < replicas.filter(isOther).length) return false;
    // A copy is given up only against every replica's signed receipt, which the event keeps.
    await messenger.ask(VALIDATOR.record, {
      event: { type: 'ChunksSynced', stampRefs, receipts, handedOver: replicas.every(isOther) },
    });
    return true;
  } catch (error) {
    if (isRefusal(error)) return false;
    throw error;
  }
}
