import { orThrow } from '../../base/refusal.ts';
import { encode } from '../../codec/codec.ts';
import type { NodeEvent } from '../../events/localstore.ts';
import { matches, released, withPushId } from '../../rules/localstore/chunks.ts';
import {
  checkAreaVersion,
  checkDisplaced,
  checkPeer,
  checkSection,
  checkSynced,
  decideArea,
  withInterval,
} from '../../rules/localstore/sync.ts';
import { readRow } from '../../storage/keys.ts';
import { evictErased } from './erasure-events.ts';
import { intervalsRecord, localKeys, peerAccountRecord } from './rows.ts';
import type { Workspace } from './workspace.ts';

// What a node records of its dealings with peers. Each function checks before its first change.

/** A stamp reference that has gone since the receipts were given, by expiry say, is passed over. */
export async function syncStampRefs(space: Workspace, event: NodeEvent<'ChunksSynced'>): Promise<void> {
  const { chunks } = space;
  orThrow(checkSynced(space.syncContext(), event));
  await chunks.load(event.stampRefs.map(({ address }) => address));
  const nextTick = (): number => chunks.nextTick();
  for (const id of event.stampRefs) {
    chunks.update(id.address, (chunk) => {
      if (!chunk) return null;
      return event.handedOver ? released(chunk, id, { unwanted: false, nextTick }) : withPushId(chunk, id, 0);
    });
  }
  if (event.handedOver)
    await evictErased(
      space,
      event.stampRefs.map(({ address }) => address),
    );
}

export async function displaceStampRefs(
  { chunks, totals }: Workspace,
  { stampRefs }: NodeEvent<'HoldsDisplaced'>,
): Promise<void> {
  orThrow(checkDisplaced(totals.area, stampRefs));
  await chunks.load(stampRefs.map(({ address }) => address));
  for (const id of stampRefs) {
    chunks.update(id.address, (chunk) => {
      const isSettled = chunk?.stampRefs.some((stampRef) => matches(stampRef, id) && stampRef.pushId === 0);
      return chunk && isSettled ? withPushId(chunk, id, chunks.nextTick()) : chunk;
    });
  }
}

export function changeArea({ totals, syncContext }: Workspace, { area }: NodeEvent<'AreaChanged'>): void {
  totals.area = orThrow(decideArea(syncContext(), area));
  totals.areaVersion++;
}

export function finishSweep({ totals }: Workspace, { areaVersion }: NodeEvent<'AreaSwept'>): void {
  orThrow(checkAreaVersion(areaVersion, totals));
  totals.sweptVersion = areaVersion;
}

export async function recordSection(space: Workspace, event: NodeEvent<'SectionSynced'>): Promise<void> {
  const { peer, areaVersion, section } = event;
  orThrow(checkSection(space.syncContext(), space.roster.find(peer), event));
  orThrow(checkAreaVersion(areaVersion, space.totals));
  const key = localKeys.intervals(peer, section.stream);
  const stored = await readRow(space.source, key, intervalsRecord);
  const earlier =
    stored?.areaVersion === areaVersion && stored.epoch.equals(section.epoch) ? stored.intervals : [];
  const intervals = withInterval(earlier, section);
  await space.rows.put(key, encode(intervalsRecord, { epoch: section.epoch, areaVersion, intervals }));
}

export async function accountPeer(
  { source, rows, roster }: Workspace,
  event: NodeEvent<'PeerAccounted'>,
): Promise<void> {
  orThrow(checkPeer(roster.all, event.peer));
  const key = localKeys.peerAccount(event.peer);
  const { earned = 0, spent = 0, faults = 0 } = (await readRow(source, key, peerAccountRecord)) ?? {};
  const sum = (one: number, other: number): number => Math.min(one + other, Number.MAX_SAFE_INTEGER);
  const account = {
    earned: sum(earned, event.earned),
    spent: sum(spent, event.spent),
    faults: sum(faults, event.faults),
  };
  await rows.put(key, encode(peerAccountRecord, account));
}
