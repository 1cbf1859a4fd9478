import { at, collect, groupBy, mapAhead, slices } from '../../base/collections.ts';
import { orThrow, Refusal } from '../../base/refusal.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import { VAULTS } from '../../cluster/protocol/vaults.ts';
import type { Command } from '../../events/commands.ts';
import { parseVaultName } from '../../formats/vaults/names.ts';
import type { VaultReport, VaultSettings } from '../../formats/vaults/reports.ts';
import { formatPeriod, parsePeriod } from '../../formats/vaults/retention.ts';
import { checkVersion } from '../../log/versions.ts';
import { LOG_KINDS } from '../../projections/log-kinds.ts';
import { VAULTS_PER_OWNER_MAX } from '../../rules/ledger/vaults/commands.ts';
import type { Tenant, Vault, VaultTerms } from '../../rules/ledger/vaults/directory.ts';
import { Directory, OPERATOR, vaultNotFound } from '../../rules/ledger/vaults/directory.ts';
import type { VaultTotals } from '../../rules/vaults/versions.ts';
import { EMPTY_VAULT } from '../../rules/vaults/versions.ts';
import type { Services } from '../services.ts';

// Creating, changing and deleting vaults, which takes the ledger and their own logs.

/** Who asks. A tenant reaches only its own vaults, and the operator, who is null, all. */
export type Asker = Tenant | null;

/** So that what any node has acknowledged shows here. Vaults need NATS for every step, so a stale state will not do. */
export async function latestDirectory({ ledger, ledgerRunner }: Services, what: string): Promise<Directory> {
  await ledgerRunner.sync();
  orThrow(checkVersion(what, LOG_KINDS.vaults.events.since, ledger.rulesVersion));
  return new Directory(ledger);
}

/** Another tenant's vault is refused like one that does not exist. */
export async function vaultFor(services: Services, asker: Asker, name: string): Promise<Vault> {
  const vault = await (await latestDirectory(services, 'A vault')).vaultNamed(parseVaultName(name));
  if (!vault || vault.owner !== (asker?.number ?? vault.owner)) throw vaultNotFound(name);
  return vault;
}

export async function createVault(
  services: Services,
  name: string,
  tenant: string,
  settings: VaultSettings,
): Promise<Vault> {
  const directory = await latestDirectory(services, 'A vault');
  const terms = changedTerms({ versioning: 'enabled', defaultRetention: null }, settings);
  await transact(services, { type: 'CreateVault', vault: parseVaultName(name), tenant, ...terms });
  return orThrow((await directory.vaultNamed(name)) ?? vaultNotFound(name));
}

export async function updateVault(services: Services, vault: Vault, settings: VaultSettings): Promise<Vault> {
  const terms = changedTerms(vault, settings);
  await transact(services, { type: 'UpdateVault', vaultId: vault.id, ...terms });
  return { ...vault, ...terms };
}

/** If it is cut off after the first step, it can be run again. */
export async function deleteVault(services: Services, vault: Vault): Promise<void> {
  await services.issuers.askVault(vault, VAULTS.close, {});
  await transact(services, { type: 'DeleteVault', vaultId: vault.id });
}

/** Resolves once this node's ledger shows the command too. */
export async function transact({ messenger, ledgerRunner }: Services, command: Command): Promise<void> {
  await messenger.ask(VALIDATOR.transact, { command });
  await ledgerRunner.sync();
}

export async function reportsOfVaults(
  { ledger, issuers }: Services,
  vaults: readonly Vault[],
): Promise<VaultReport[]> {
  const totals = new Map<number, VaultTotals>();
  for (const [shard, group] of groupBy(vaults, (vault) => vault.shard)) {
    for (const vaultIds of slices(
      group.map(({ id }) => id),
      VAULTS_PER_OWNER_MAX,
    )) {
      const reply = await issuers.askVaults(VAULTS.totals, { shard, vaultIds, owner: OPERATOR });
      for (const [index, id] of vaultIds.entries()) totals.set(id, at(reply.totals, index));
    }
  }
  const directory = new Directory(ledger);
  const reports = mapAhead(
    vaults,
    1,
    async ({ id, name, owner, createdAt, versioning, defaultRetention }) => {
      const { objects, versions, size } = totals.get(id) ?? EMPTY_VAULT;
      return {
        name,
        tenant: (await directory.tenant(owner))?.name ?? null,
        createdAt: new Date(createdAt).toISOString(),
        versioning,
        retain: defaultRetention && formatPeriod(defaultRetention),
        mode: defaultRetention?.mode ?? null,
        objects,
        versions,
        size,
      };
    },
  );
  return collect(reports);
}

function changedTerms(
  before: VaultTerms,
  { retain, mode, versioning = before.versioning }: VaultSettings,
): VaultTerms {
  const period =
    retain === undefined ? before.defaultRetention : retain === null ? null : parsePeriod(retain);
  if (mode && !period)
    throw new Refusal(
      'invalid_retention',
      `The mode ${mode} needs a period of retention, and would lock nothing without one. Give one, such as 7y.`,
    );
  return {
    versioning,
    defaultRetention: period && { ...period, mode: mode ?? before.defaultRetention?.mode ?? 'governance' },
  };
}
