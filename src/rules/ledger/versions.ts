import { hex, hex0x } from '../../base/bytes.ts';
import { Refusal } from '../../base/refusal.ts';
import type { CommandOf } from '../../events/commands.ts';
import { MEMBER_SLOTS } from '../../formats/ethereum/contracts.ts';
import type { StateSlots } from './history.ts';
import type { Execution } from './state.ts';

// The rules have a version, and the ledger says which is in force. Every ledger begins on version 1.

/** The newest rules that this Skep knows. */
export const RULES_VERSION_NEWEST = 2;

/** `rulesVersion` is the newest that the member knows, or null if it is silent. */
export type Announcement = { overlay: Buffer; rulesVersion: number | null };

const MEMBERS_NAMED_MAX = 8;

/** The ledger index of each upgrade so far, from the one to version 2 on. */
export async function upgradesOf(state: StateSlots): Promise<number[]> {
  const upgrades: number[] = [];
  for (;;) {
    const index = Number(await state.read('members', MEMBER_SLOTS.upgrade(upgrades.length + 2)));
    if (index === 0) return upgrades;
    upgrades.push(index);
  }
}

/** The rules that judge an entry which cites this ledger index. */
export function rulesVersionAt(upgrades: readonly number[], ledgerIndex: number): number {
  return 1 + upgrades.filter((index) => index <= ledgerIndex).length;
}

/** It takes the admin. Before the first member joins, the cluster key may do it too. */
export async function upgrade(execution: Execution, { rulesVersion }: CommandOf<'Upgrade'>): Promise<void> {
  const { state, sender } = execution;
  const { admin, wallet } = state.cluster;
  if (!sender.equals(admin) && !(state.members.length === 0 && sender.equals(wallet)))
    throw new Refusal('not_permitted', `That takes the admin, ${hex0x(admin)}. Sign with --key-file.`);
  if (rulesVersion > RULES_VERSION_NEWEST) {
    const problem = `This Skep knows the rules up to version ${RULES_VERSION_NEWEST}, and not ${rulesVersion}.`;
    throw new Refusal('not_permitted', `${problem} Install a newer one.`);
  }
  const inForce = 1 + (await upgradesOf(state)).length;
  if (rulesVersion !== inForce + 1) {
    const problem = `Version ${inForce} of the rules is in force, and ${rulesVersion} is not the next.`;
    throw new Refusal('not_permitted', `${problem} See "skep upgrade --check".`);
  }
  await execution.emit({ type: 'RulesUpgraded', rulesVersion });
}

/** A member that does not know the new rules would halt at the upgrade, so it is not proposed. */
export function checkAnnouncements(announcements: readonly Announcement[], wanted: number): Refusal | null {
  const behind = announcements.filter(({ rulesVersion }) => (rulesVersion ?? 1) < wanted);
  if (behind.length === 0) return null;
  const named = behind
    .slice(0, MEMBERS_NAMED_MAX)
    .map(
      ({ overlay, rulesVersion }) =>
        `${hex(overlay)} ${rulesVersion ? `knows only version ${rulesVersion}` : 'is silent'}`,
    );
  const more = behind.length > named.length ? `, and ${behind.length - named.length} more` : '';
  return new Refusal(
    'members_outdated',
    `Not every member knows version ${wanted} of the rules: ${named.join(', ')}${more}. ` +
      'Start each on this version of Skep, or give it up with "skep member remove".',
  );
}
