import type { Logger } from 'pino';
import { hex } from '../base/bytes.ts';
import { messageOf } from '../base/refusal.ts';
import { announcementsOf } from '../cluster/announcements.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import { checkAnnouncements, RULES_VERSION_NEWEST } from '../rules/ledger/versions.ts';
import type { DataFolder, NodeIdentity } from './data-folder.ts';
import type { Services } from './services.ts';

export type UpgradeCheck = {
  /** The rules that are in force. */
  rulesVersion: number;
  /** The newest that this node knows. */
  newestRulesVersion: number;
  /** Each with the newest rules that it knows, or null if it is silent. */
  members: { overlay: string; rulesVersion: number | null }[];
  /** Why an upgrade would be refused, or null. */
  problem: string | null;
};

export async function checkUpgrade(services: Services): Promise<UpgradeCheck> {
  const { ledger, ledgerRunner } = services;
  await ledgerRunner.sync();
  const { rulesVersion } = ledger;
  const announcements = await announcementsOf(services, ledger.roster.all);
  const refusal =
    rulesVersion < RULES_VERSION_NEWEST ? checkAnnouncements(announcements, RULES_VERSION_NEWEST) : null;
  return {
    rulesVersion,
    newestRulesVersion: RULES_VERSION_NEWEST,
    members: announcements.map((member) => ({ ...member, overlay: hex(member.overlay) })),
    problem: refusal?.message ?? null,
  };
}

/** Raises the data folder's version when the rules are upgraded. The result stops that. */
export function markUpgrades(
  { folder, ledger, logger }: { folder: DataFolder; ledger: Ledger; logger: Logger },
  identity: NodeIdentity,
): () => Promise<void> {
  let saving = Promise.resolve();
  const subscription = ledger.changed.subscribe(({ upgrades }) => {
    if (!upgrades) return;
    const version = ledger.rulesVersion;
    logger.info(`Version ${version} of the rules is now in force.`);
    // The projections carry the version too, and the next start tries again.
    saving = saving
      .then(() => folder.saveIdentity({ ...identity, version }))
      .catch((error) => logger.warn(`The data folder is not yet marked as upgraded. ${messageOf(error)}`));
  });
  return () => {
    subscription.unsubscribe();
    return saving;
  };
}
