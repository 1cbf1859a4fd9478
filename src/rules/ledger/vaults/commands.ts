import { orThrow, quote, Refusal } from '../../../base/refusal.ts';
import type { CommandOf } from '../../../events/commands.ts';
import type { Effect } from '../../../events/effects.ts';
import type { ClusterParameters } from '../../../events/ledger.ts';
import { VAULT_SLOTS } from '../../../formats/ethereum/contracts.ts';
import { ACCESS_KEY_ID, checkTenantName, checkVaultName } from '../../../formats/vaults/names.ts';
import { isValidPeriod, PERIOD_YEARS_MAX } from '../../../formats/vaults/retention.ts';
import type { Execution } from '../state.ts';
import { ruleBroken } from '../state.ts';
import type { Vault, VaultTerms } from './directory.ts';
import { Directory, OPERATOR, tenantNotFound } from './directory.ts';

// How vaults, tenants and access keys are registered. The cluster's wallet signs, for whomever the API admits.

export const VAULTS_PER_OWNER_MAX = 1000;
export const TENANTS_MAX = 10_000;
/** Revoked keys count too. */
export const ACCESS_KEYS_MAX = 100_000;
export const RATE_LIMIT_MAX = 1_000_000;

export type DirectoryCommand = CommandOf<
  | 'CreateVault'
  | 'UpdateVault'
  | 'DeleteVault'
  | 'CreateTenant'
  | 'UpdateTenant'
  | 'CreateAccessKey'
  | 'RevokeAccessKey'
>;

export async function changeDirectory(execution: Execution, command: DirectoryCommand): Promise<void> {
  const { state, sender } = execution;
  if (!sender.equals(state.cluster.wallet))
    throw new Refusal(
      'not_permitted',
      "Only the cluster's wallet registers vaults, tenants and access keys. Use their own commands.",
    );
  await execution.emit(await effectOf(new Directory(state), command));
}

async function effectOf(directory: Directory, command: DirectoryCommand): Promise<Effect> {
  switch (command.type) {
    case 'CreateVault':
      return createVault(directory, command);
    case 'UpdateVault': {
      const vault = await existingVault(directory, command.vaultId);
      requireSettings(command, vault);
      return { ...command, type: 'VaultUpdated', vault: vault.name };
    }
    case 'DeleteVault':
      return {
        ...command,
        type: 'VaultDeleted',
        vault: (await existingVault(directory, command.vaultId)).name,
      };
    case 'CreateTenant':
      return createTenant(directory, command);
    case 'UpdateTenant':
      if (!(await directory.tenantNamed(command.tenant))) throw tenantNotFound(command.tenant);
      return { ...command, type: 'TenantUpdated' };
    case 'CreateAccessKey':
      return createAccessKey(directory, command);
    case 'RevokeAccessKey':
      if (!(await directory.accessKey(command.accessKeyId))) throw accessKeyNotFound(command.accessKeyId);
      return { ...command, type: 'AccessKeyRevoked' };
  }
}

async function createVault(directory: Directory, command: CommandOf<'CreateVault'>): Promise<Effect> {
  const { vault: name, tenant } = command;
  orThrow(checkVaultName(name));
  requireSettings(command, null);
  const owner = await ownerNamed(directory, tenant);
  if (await directory.vaultNamed(name))
    throw new Refusal(
      'vault_exists',
      `The name ${quote(name)} is taken by a vault. Use that one if it is yours, or choose another name.`,
    );
  if ((await directory.number(VAULT_SLOTS.liveVaults(owner))) >= VAULTS_PER_OWNER_MAX)
    throw new Refusal(
      'not_permitted',
      `An owner has at most ${VAULTS_PER_OWNER_MAX} vaults. Delete one, or use prefixes.`,
    );
  return { ...command, type: 'VaultCreated', vaultId: (await directory.number(VAULT_SLOTS.vaultCount)) + 1 };
}

/** As in S3, a vault that has kept versions can only suspend that, and only versions can be locked. */
function requireSettings(
  { versioning, defaultRetention, objectLock }: VaultTerms,
  before: Vault | null,
): void {
  if (before?.objectLock === 'enabled' && objectLock !== 'enabled')
    throw new Refusal(
      'vault_state',
      `The vault ${quote(before.name)} has Object Lock, which is never switched off.`,
    );
  if (objectLock === 'enabled' && versioning !== 'enabled')
    throw new Refusal(
      'vault_state',
      'Object Lock needs versioning. Enable that first, and leave it enabled.',
    );
  if (versioning === 'off' && before && before.versioning !== 'off')
    throw new Refusal(
      'vault_state',
      `The vault ${quote(before.name)} has kept versions. Suspend its versioning instead.`,
    );
  if (defaultRetention && versioning !== 'enabled')
    throw new Refusal(
      'vault_state',
      'A default retention needs versioning. Enable that, or end the retention.',
    );
  if (defaultRetention && !isValidPeriod(defaultRetention))
    throw new Refusal(
      'invalid_retention',
      `A default retention lasts from a moment to ${PERIOD_YEARS_MAX} years.`,
    );
}

async function createTenant(directory: Directory, command: CommandOf<'CreateTenant'>): Promise<Effect> {
  const { tenant: name, account } = command;
  orThrow(checkTenantName(name));
  if ((await directory.tenantNamed(name)) || (await directory.tenantWith(account)))
    throw new Refusal(
      'tenant_exists',
      `The tenant ${quote(name)} exists already. Change it with "skep tenant update".`,
    );
  if ((await directory.number(VAULT_SLOTS.tenantCount)) >= TENANTS_MAX)
    throw new Refusal('not_permitted', `A cluster has at most ${TENANTS_MAX} tenants. Use one that exists.`);
  return { ...command, type: 'TenantCreated' };
}

async function createAccessKey(directory: Directory, command: CommandOf<'CreateAccessKey'>): Promise<Effect> {
  const { accessKeyId, tenant, rateLimit } = command;
  await ownerNamed(directory, tenant);
  if (!ACCESS_KEY_ID.test(accessKeyId) || (await directory.accessKey(accessKeyId)))
    throw ruleBroken('an access key needs an id that is well formed and new');
  if (rateLimit < 1 || rateLimit > RATE_LIMIT_MAX)
    throw new Refusal('malformed', `A key's rate limit is from 1 to ${RATE_LIMIT_MAX} requests a second.`);
  if ((await directory.number(VAULT_SLOTS.keyCount)) >= ACCESS_KEYS_MAX)
    throw new Refusal(
      'not_permitted',
      `A cluster makes at most ${ACCESS_KEYS_MAX} access keys. Use one that exists.`,
    );
  return { ...command, type: 'AccessKeyCreated' };
}

async function ownerNamed(directory: Directory, name: string): Promise<number> {
  if (name === '') return OPERATOR;
  return orThrow((await directory.tenantNamed(name)) ?? tenantNotFound(name)).number;
}

async function existingVault(directory: Directory, vaultId: number): Promise<Vault> {
  const vault = await directory.vault(vaultId);
  if (vault) return vault;
  throw new Refusal('vault_not_found', `There is no vault with the id ${vaultId}. See "skep vault list".`);
}

export function accessKeyNotFound(id: string): Refusal {
  return new Refusal('not_found', `There is no access key ${quote(id)}. See "skep access-key list".`);
}

/**
 * All of a tenant's vaults share a log, whose rules can then hold its quota exactly. The operator's go round
 * the shards.
 */
export function shardOfVault({ stampShards }: ClusterParameters, vaultId: number, owner: number): number {
  return ((owner === OPERATOR ? vaultId : owner) - 1) % stampShards;
}
