import { at, collect, groupBy, mapAhead, slices } from '../../base/collections.ts';
import { asValue, isRefusal, orThrow, Refusal } from '../../base/refusal.ts';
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

/**
 * The vault of that name, and then the deleted ones that its owner had under it, newest first. What was removed
 * from those can still be erased, and their erasures proved.
 */
export async function* vaultsEverNamed(
  services: Services,
  asker: Asker,
  name: string,
): AsyncGenerator<Vault> {
  const directory = await latestDirectory(services, 'A vault');
  const named = await directory.vaultNamed(parseVaultName(name));
  const live = named && named.owner === (asker?.number ?? named.owner) ? named : null;
  // Finding the deleted ones reads all of the owner's vaults, so it waits until someone asks for them.
  if (live) yield live;
  const deleted = (await directory.vaults(asker?.number ?? live?.owner, { orDeleted: true }))
    .filter((vault) => vault.name === name && vault.id !== live?.id)
    .sort((one, other) => other.id - one.id);
  const latest = live ?? deleted[0];
  if (!latest) throw vaultNotFound(name);
  yield* deleted.filter(({ owner }) => owner === latest.owner);
}

/** Gives the results of the vaults that have had the object, and else the first one's refusal. */
export async function* wherePresent<T>(
  vaults: AsyncIterable<Vault> | Iterable<Vault>,
  work: (vault: Vault) => Promise<T>,
): AsyncGenerator<T> {
  let [absence, isFound]: [Refusal | null, boolean] = [null, false];
  for await (const vault of vaults) {
    const result = await work(vault).catch(asValue);
    if (isRefusal(result, 'key_not_found', 'version_not_found')) {
      absence ??= result;
    } else {
      isFound = true;
      yield orThrow(result);
    }
  }
  if (!isFound) throw absence;
}

/** `objectLock` is set only through S3. */
type Settings = VaultSettings & Partial<Pick<VaultTerms, 'objectLock'>>;

export async function createVault(
  services: Services,
  name: string,
  tenant: string,
  settings: Settings,
): Promise<Vault> {
  const directory = await latestDirectory(services, 'A vault');
  const terms = changedTerms(
    { versioning: 'enabled', defaultRetention: null, objectLock: 'unset' },
    settings,
  );
  await transact(services, { type: 'CreateVault', vault: parseVaultName(name), tenant, ...terms });
  return orThrow((await directory.vaultNamed(name)) ?? vaultNotFound(name));
}

export async function updateVault(services: Services, vault: Vault, settings: Settings): Promise<Vault> {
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
  { retain, mode, versioning = before.versioning, objectLock = before.objectLock }: Settings,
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
    objectLock,
    defaultRetention: period && { ...period, mode: mode ?? before.defaultRetention?.mode ?? 'governance' },
  };
}
