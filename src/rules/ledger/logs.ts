import { keccak256, word } from '../../base/bytes.ts';
import type { Refusal } from '../../base/refusal.ts';
import type { LedgerEvent } from '../../events/ledger.ts';
import { nodeLogName } from '../../events/localstore.ts';
import { isMessageLog } from '../../events/messages.ts';
import { isStampLog } from '../../events/stamps.ts';
import { isVaultLog } from '../../events/vaults.ts';
import { LOG_SLOTS } from '../../formats/ethereum/contracts.ts';
import type { TreeHead } from '../../formats/transparency/signed-note.ts';
import { LEDGER } from '../../log/names.ts';
import type { StateSlots } from './history.ts';
import { Placement } from './placement.ts';
import { type LedgerState, ruleBroken } from './state.ts';

// What the ledger records of the other logs: their anchors, their archives, and how far they are trimmed.

export async function anchorOf(state: StateSlots, log: string): Promise<TreeHead> {
  return {
    size: Number(await state.read('logs', LOG_SLOTS.anchoredSize(log))),
    root: word(await state.read('logs', LOG_SLOTS.anchoredRoot(log))),
  };
}

export async function trimmedOf(state: StateSlots, log: string): Promise<number> {
  return Number(await state.read('logs', LOG_SLOTS.trimmed(log)));
}

/** Where a log lies in the address space. The nearest members serve it and archive it. */
export function logAddressOf(log: string): Buffer {
  return keccak256(Buffer.from(log));
}

/** How many of the log's messages every one of its archivists says that it holds. */
export async function archivedOf(state: StateSlots, placement: Placement, log: string): Promise<number> {
  const counts: number[] = [];
  for (const { signer } of placement.replicasOf(logAddressOf(log)))
    counts.push(Number(await state.read('logs', LOG_SLOTS.archived(log, signer))));
  return counts.length > 0 ? Math.min(...counts) : 0;
}

/** The ledger cannot see other logs, so whether an anchor is true is for the audit to say. */
export async function checkLogEvent(
  state: LedgerState,
  event: LedgerEvent<'LogAnchored' | 'LogArchived' | 'LogTrimmed'>,
): Promise<Refusal | null> {
  const { cluster, members, entry } = state;
  const { log } = event;
  if (!(await state.logNames()).includes(log)) return ruleBroken('there is no such log');
  if (event.type === 'LogArchived') return null;
  if (event.type === 'LogTrimmed') {
    if (event.messages <= (await trimmedOf(state, log)))
      return ruleBroken('the log is trimmed further already');
    const archived = await archivedOf(state, new Placement(members, cluster.replicas), log);
    return event.messages <= archived ? null : ruleBroken('too few archives hold those messages');
  }
  const owner = members.find(({ overlay }) => nodeLogName(overlay) === log);
  if (log === LEDGER || (owner && !owner.signer.equals(entry.signer)))
    return ruleBroken('that log is not for this member to anchor');
  const anchored = await anchorOf(state, log);
  // From version 2 on an anchor may be repeated, so that a receipt can cite one that witnesses have seen.
  const isRepeat = event.size > 0 && event.size === anchored.size && event.root.equals(anchored.root);
  if (event.size > anchored.size || (isRepeat && (await state.rulesVersion()) >= 2)) return null;
  return ruleBroken('the log is anchored further already');
}

export async function erasuresOf(state: StateSlots, log: string): Promise<number> {
  return Number(await state.read('logs', LOG_SLOTS.erasures(log)));
}

/** As with an anchor, whether the log has that many is for the audit to say. */
export async function checkAnnouncedErasures(
  state: LedgerState,
  { log, count }: LedgerEvent<'ErasuresAnnounced'>,
): Promise<Refusal | null> {
  if (!hasErasures(log) || !(await state.logNames()).includes(log))
    return ruleBroken('there is no such log of erasures');
  return count > (await erasuresOf(state, log))
    ? null
    : ruleBroken('that many erasures are announced already');
}

/** Whether erasures can stand in this log. */
export function hasErasures(log: string): boolean {
  return isStampLog(log) || isVaultLog(log);
}

/** How many of the log's first messages hold all its announced erasures of events, and how many have been purged. */
export async function purgeOf(
  state: StateSlots,
  log: string,
): Promise<{ announced: number; purged: number }> {
  const announced = Number(await state.read('logs', LOG_SLOTS.purgeAnnounced(log)));
  return { announced, purged: announced && Number(await state.read('logs', LOG_SLOTS.purged(log))) };
}

export async function checkPurgeEvent(
  state: LedgerState,
  { type, log, messages }: LedgerEvent<'PurgeAnnounced' | 'LogPurged'>,
): Promise<Refusal | null> {
  if (!isMessageLog(log) || !(await state.logNames()).includes(log))
    return ruleBroken('there is no such messages log');
  const { announced, purged } = await purgeOf(state, log);
  if (type === 'PurgeAnnounced')
    return messages > announced ? null : ruleBroken('that purge is announced already');
  if (purged >= announced || messages <= purged) return ruleBroken('that purge is not due');
  return messages <= (await trimmedOf(state, log)) ? null : ruleBroken('the log is not trimmed that far');
}
