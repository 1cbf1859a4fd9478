import { hex0x } from '../../base/bytes.ts';
import type { Refusal } from '../../base/refusal.ts';
import { asValue, orThrow } from '../../base/refusal.ts';
import { TOKEN_SLOTS } from '../../formats/ethereum/contracts.ts';
import {
  newAccessKeyId,
  secretOf,
  standingKeyIdOf,
  tenantKeyOf,
  tokenOf,
} from '../../formats/keys/derived-secrets.ts';
import { parseTenantName } from '../../formats/vaults/names.ts';
import type { AccessKeyReport, NewAccessKey, TenantReport } from '../../formats/vaults/reports.ts';
import { accessKeyNotFound } from '../../rules/ledger/vaults/commands.ts';
import type { AccessKey, Tenant } from '../../rules/ledger/vaults/directory.ts';
import { Directory, tenantNotFound } from '../../rules/ledger/vaults/directory.ts';
import type { Services } from '../services.ts';
import { latestDirectory, transact } from './vaults.ts';

// Tenants and their access keys.

export const RATE_LIMIT_DEFAULT = 5000;

export type KeyOrder = { tenant: string; readOnly: boolean; bypassGovernance: boolean; rateLimit: number };

export async function tenantNamed(services: Services, name: string): Promise<Tenant> {
  const directory = await latestDirectory(services, 'A tenant');
  return orThrow((await directory.tenantNamed(parseTenantName(name))) ?? tenantNotFound(name));
}

export async function createTenant(services: Services, name: string, quota: number | null): Promise<Tenant> {
  await latestDirectory(services, 'A tenant');
  const { address: account } = tenantKeyOf(services.wallet, parseTenantName(name));
  await transact(services, { type: 'CreateTenant', tenant: name, account, quota, disabled: false });
  return tenantNamed(services, name);
}

export async function reportOfTenant(services: Services, tenant: Tenant): Promise<TenantReport> {
  const { ledger } = services;
  const { name, quota, disabled, account, number, createdAt } = tenant;
  return {
    name,
    quota,
    used: await services.issuers.usedBy(number),
    disabled,
    account: hex0x(account),
    balance: String(await ledger.read('token', TOKEN_SLOTS.balance(account))),
    vaults: (await new Directory(ledger).vaults(number)).map((vault) => vault.name),
    createdAt: new Date(createdAt).toISOString(),
  };
}

/** This is the only time that the secret is shown. */
export async function createAccessKey(services: Services, order: KeyOrder): Promise<NewAccessKey> {
  const directory = await latestDirectory(services, 'An access key');
  const accessKeyId = newAccessKeyId();
  await transact(services, { type: 'CreateAccessKey', accessKeyId, ...order });
  const key = (await directory.accessKey(accessKeyId)) as AccessKey;
  const secretAccessKey = secretOf(services.wallet, services.ledger.genesis, key);
  return { ...reportOfKey(key), secretAccessKey, token: tokenOf(accessKeyId, secretAccessKey) };
}

/** The operator's key for `skep s3-env`. It is made on first use, and anew after it was revoked. */
export async function standingKey(services: Services): Promise<AccessKey> {
  const directory = await latestDirectory(services, 'The S3 API');
  for (let number = 0; ; number++) {
    const accessKeyId = standingKeyIdOf(services.wallet, number);
    const known = await directory.accessKey(accessKeyId);
    if (known?.revoked) continue;
    if (known) return known;
    const terms = { tenant: '', readOnly: false, bypassGovernance: true, rateLimit: RATE_LIMIT_DEFAULT };
    const failure = await transact(services, { type: 'CreateAccessKey', accessKeyId, ...terms }).catch(
      asValue,
    );
    // Another request may have made it at the same moment.
    await services.ledgerRunner.sync();
    return orThrow((await directory.accessKey(accessKeyId)) ?? (failure as Refusal));
  }
}

/** It can be repeated. */
export async function revokeAccessKey(services: Services, accessKeyId: string): Promise<AccessKeyReport> {
  const directory = await latestDirectory(services, 'An access key');
  const key = orThrow((await directory.accessKey(accessKeyId)) ?? accessKeyNotFound(accessKeyId));
  if (!key.revoked) await transact(services, { type: 'RevokeAccessKey', accessKeyId });
  return reportOfKey({ ...key, revoked: true });
}

export function reportOfKey({
  accessKeyId,
  tenant,
  readOnly,
  bypassGovernance,
  rateLimit,
  revoked,
  createdAt,
}: AccessKey): AccessKeyReport {
  return {
    accessKeyId,
    tenant: tenant || null,
    readOnly,
    bypassGovernance,
    rateLimit,
    revoked,
    createdAt: new Date(createdAt).toISOString(),
  };
}
