import { exportedLength } from '../../audit/exported-state.ts';
import { Refusal } from '../../base/refusal.ts';
import { decode } from '../../codec/codec.ts';
import { isVaultLog, vaultLogName } from '../../events/vaults.ts';
import { Ledger } from '../../projections/ledger/ledger.ts';
import { VAULT_SPACES } from '../../projections/vaults/rows.ts';
import { Directory } from '../../rules/ledger/vaults/directory.ts';
import { unconfirmedJumps } from '../../rules/ledger/vaults/jumps.ts';
import { checkUnlocked } from '../../rules/vaults/locks.ts';
import { describeVersion, versionRecord } from '../../rules/vaults/versions.ts';
import { keyOf } from '../../storage/keys.ts';
import type { Comparison } from './later-data.ts';
import { withOldProjections } from './log-heads.ts';

/**
 * Refuses to take a folder back to an export if that would undo a compliance retention or a legal hold. The
 * chunks would be set aside, but the version would lose its name and its lock.
 */
export function requireNoLaterLocks({ folder, exported }: Comparison): Promise<void> {
  return withOldProjections(folder, async (projections) => {
    if (!projections?.heads.some(({ log }) => isVaultLog(log))) return;
    const { store } = projections;
    const ledger = await Ledger.open(store);
    // By the folder's own time, so that no clock can talk it into this.
    const time = { now: ledger.time, jumps: await unconfirmedJumps(ledger) };
    for (const vault of await new Directory(ledger).vaults()) {
      const exportedEntries = exportedLength(exported, vaultLogName(vault.shard));
      for await (const { value } of store.scan({ prefix: keyOf(VAULT_SPACES.version, vault.id) })) {
        const version = decode(versionRecord, value, 'version');
        if ((version.lockedIn ?? version.storedIn).entry < exportedEntries) continue;
        if (!checkUnlocked('', version, time, { bypassGovernance: true })) continue;
        throw new Refusal(
          'object_locked',
          `${describeVersion(vault, version)} was locked after this export was made, and a restore of ${folder.path} would undo that. ` +
            'Nothing was changed. Restore a later export, or restore into an empty --data-dir and keep this folder.',
        );
      }
    }
  });
}
