import { parseAccessKeyId, parseTenantName } from '../../formats/vaults/names.ts';
import type { AccessKeyReport, NewAccessKey, S3Access } from '../../formats/vaults/reports.ts';
import { withQuery } from '../api-client.ts';
import { checkOptions } from '../options.ts';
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
  async create(options: AccessKeyOptions = {}): Promise<NewAccessKey> {
    checkOptions(options, {
      tenant: 'string',
      readOnly: 'boolean',
      bypassGovernance: 'boolean',
      rateLimit: 'number',
    });
    const body = JSON.stringify({ ...options, tenant: checkedTenant(options.tenant) });
    return this.routes.once('POST', PATH, { body });
  }

  async list(options: Pick<AccessKeyOptions, 'tenant'> = {}): Promise<AccessKeyReport[]> {
    checkOptions(options, { tenant: 'string' });
    const path = withQuery(PATH, { tenant: checkedTenant(options.tenant) });
    return (await this.routes.repeatable<{ accessKeys: AccessKeyReport[] }>('GET', path)).accessKeys;
  }

  /** What an S3 client needs: the key of this client's token, or for the operator one that is kept for this. */
  async forS3(): Promise<S3Access> {
    return this.routes.repeatable('POST', '/skep/s3-access');
  }

  async revoke(accessKeyId: string): Promise<AccessKeyReport> {
    return this.routes.once('DELETE', `${PATH}/${parseAccessKeyId(accessKeyId)}`);
  }
}

/** An empty name is refused, since the ledger would take it for the operator. */
function checkedTenant(tenant: string | undefined): string | undefined {
  return tenant === undefined ? undefined : parseTenantName(tenant);
}
