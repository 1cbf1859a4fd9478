import { parseAccessKeyId, parseTenantName } from '../../formats/vaults/names.ts';
import type { AccessKeyReport, NewAccessKey } from '../../formats/vaults/reports.ts';
import { withQuery } from '../api-client.ts';
import type { VaultRoutes } from './routes.ts';

export type AccessKeyOptions = {
  /** Without one, the key is the operator's. */
  tenant?: string | undefined;
  readOnly?: boolean | undefined;
  /** False makes a key that can never bypass governance retention. */
  bypassGovernance?: boolean | undefined;
  /** Requests a second, on each node. */
  rateLimit?: number | undefined;
};

const PATH = '/skep/access-keys';

/** The credentials of tenants and of the operator. */
export class AccessKeys {
  constructor(private readonly routes: VaultRoutes) {}

  /** Only this answer has the secret and the token. */
  async create({
    tenant,
    readOnly,
    bypassGovernance,
    rateLimit,
  }: AccessKeyOptions = {}): Promise<NewAccessKey> {
    const body = JSON.stringify({ tenant: checkedTenant(tenant), readOnly, bypassGovernance, rateLimit });
    return this.routes.once('POST', PATH, { body });
  }

  async list({ tenant }: Pick<AccessKeyOptions, 'tenant'> = {}): Promise<AccessKeyReport[]> {
    const path = withQuery(PATH, { tenant: checkedTenant(tenant) });
    return (await this.routes.repeatable<{ accessKeys: AccessKeyReport[] }>('GET', path)).accessKeys;
  }

  async revoke(accessKeyId: string): Promise<AccessKeyReport> {
    return this.routes.once('DELETE', `${PATH}/${parseAccessKeyId(accessKeyId)}`);
  }
}

/** An empty name is refused, since the ledger would take it for the operator. */
function checkedTenant(tenant: string | undefined): string | undefined {
  return tenant === undefined ? undefined : parseTenantName(tenant);
}
