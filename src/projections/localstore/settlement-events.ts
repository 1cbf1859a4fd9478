import { orThrow } from '../../base/refusal.ts';
import { encode } from '../../codec/codec.ts';
import {
  NO_SETTLEMENT,
  type PeerBooks,
  type SettlementEvent,
  settle,
  settlementRecord,
} from '../../rules/localstore/settlements.ts';
import type { RowSource } from '../../storage/key-value.ts';
import { readRow } from '../../storage/keys.ts';
import { localKeys, type PeerAccount, peerAccountRecord } from './rows.ts';
import type { Workspace } from './workspace.ts';

export async function readBooks(source: RowSource, peer: Buffer): Promise<PeerBooks & PeerAccount> {
  const {
    earned = 0,
    spent = 0,
    faults = 0,
  } = (await readRow(source, localKeys.peerAccount(peer), peerAccountRecord)) ?? {};
  const settlement = await readRow(source, localKeys.settlement(peer), settlementRecord);
  return { ...(settlement ?? NO_SETTLEMENT), earned, spent, faults };
}

export async function recordSettlement(
  space: Workspace,
  time: number,
  event: SettlementEvent,
): Promise<void> {
  const context = {
    ...space.syncContext(),
    time,
    peer: space.roster.all.find(({ overlay }) => overlay.equals(event.peer)),
  };
  const settlement = orThrow(settle(context, await readBooks(space.source, event.peer), event));
  await space.rows.put(localKeys.settlement(event.peer), encode(settlementRecord, settlement));
}
