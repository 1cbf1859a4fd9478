import { hex } from '../../base/bytes.ts';
import type { Refusal } from '../../base/refusal.ts';
import type { NodeEvent, StampRefId } from '../../events/localstore.ts';
import { handoverDigest, receiptDigest, takeoverDigest } from '../../events/sync-statements.ts';
import { isSignedBy, recoverSigner } from '../../formats/keys/identity.ts';
import { PROXIMITY_MAX, proximity } from '../../formats/swarm/chunk.ts';
import { type Area, areaContains, isSameArea } from '../../formats/swarm/overlay.ts';
import type { Placement } from '../ledger/placement.ts';
import { type Member, ruleBroken } from '../ledger/state.ts';

const PRICE_PER_BIN = 10_000;

/** Half-open, sorted, and with gaps between them. */
export type Interval = { from: number; to: number };

export function withInterval(intervals: readonly Interval[], added: Interval): Interval[] {
  const touching = [added, ...intervals.filter(({ from, to }) => from <= added.to && to >= added.from)];
  return [
    ...intervals.filter(({ to }) => to < added.from),
    { from: Math.min(...touching.map(({ from }) => from)), to: Math.max(...touching.map(({ to }) => to)) },
    ...intervals.filter(({ from }) => from > added.to),
  ];
}

/** What the intervals leave out below `end`. */
export function gapsBelow(intervals: readonly Interval[], end: number): Interval[] {
  const starts = [0, ...intervals.map(({ to }) => to)];
  return starts
    .map((from, index) => ({ from, to: Math.min(intervals[index]?.from ?? end, end) }))
    .filter(({ from, to }) => from < to);
}

/** As in Bee, a chunk costs more the further it lies from the node that serves it. */
export function retrievalPrice(server: Buffer, address: Buffer): number {
  return (PROXIMITY_MAX + 1 - proximity(server, address)) * PRICE_PER_BIN;
}

export type SyncContext = { genesis: Buffer; self: Member; placement: Placement; area: Area | null };

/**
 * A stamp reference leaves the push index, and perhaps this node, only against receipts from all its
 * replicas.
 */
export function checkSynced(
  { genesis, self, placement, area }: SyncContext,
  { stampRefs, receipts, handedOver }: NodeEvent<'ChunksSynced'>,
): Refusal | null {
  const digest = receiptDigest(genesis, stampRefs);
  const holders = receipts.map((receipt) => recoverSigner(digest, receipt));
  if (!handedOver) holders.push(self.signer);
  for (const { address } of stampRefs) {
    const replicas = placement.replicasOf(address);
    const isReplica = replicas.some(({ overlay }) => overlay.equals(self.overlay));
    if (handedOver === isReplica || handedOver === areaContains(area, address)) {
      return ruleBroken(`chunk ${hex(address)} ${handedOver ? 'belongs' : 'does not belong'} to this node`);
    }
    if (
      replicas.length === 0 ||
      !replicas.every(({ signer }) => holders.some((holder) => holder?.equals(signer)))
    ) {
      return ruleBroken(`a replica of chunk ${hex(address)} gave no receipt`);
    }
  }
  return null;
}

export function checkSection(
  { genesis, self }: SyncContext,
  peer: Member | undefined,
  { section, handover, takeover }: NodeEvent<'SectionSynced'>,
): Refusal | null {
  if (!peer || section.from >= section.to) return ruleBroken('a section needs a member and a length');
  const proven =
    isSignedBy(peer.signer, handoverDigest(genesis, self.overlay, section), handover) &&
    isSignedBy(self.signer, takeoverDigest(genesis, peer.overlay, section), takeover);
  return proven ? null : ruleBroken('its handover or takeover proof is not signed by that node');
}

/** Returns the node's new area, which must be the one that the members give it. */
export function decideArea(
  { placement, self, area }: SyncContext,
  claimed: Area | null,
): Area | null | Refusal {
  const due = placement.areaOf(self.overlay);
  return isSameArea(claimed, due) && !isSameArea(claimed, area)
    ? due
    : ruleBroken('the members give another area');
}

/** Work that was done for one area counts for no other. */
export function checkAreaVersion(doneFor: number, { areaVersion }: { areaVersion: number }): Refusal | null {
  return doneFor === areaVersion ? null : ruleBroken('the area has changed since');
}

export function checkDisplaced(area: Area | null, stampRefs: readonly StampRefId[]): Refusal | null {
  return stampRefs.some(({ address }) => areaContains(area, address))
    ? ruleBroken('a stamp reference lies in the area')
    : null;
}

export function checkPeer(members: readonly Member[], peer: Buffer): Refusal | null {
  return members.some(({ overlay }) => overlay.equals(peer))
    ? null
    : ruleBroken('the peer was never a member');
}
