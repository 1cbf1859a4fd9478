import { collect, mapAhead } from '../../base/collections.ts';
import { Refusal } from '../../base/refusal.ts';
import { bool, uint } from '../../codec/codec.ts';
import { optional, struct, withDefault } from '../../codec/composite.ts';
import { tenantName } from '../../events/commands.ts';
import { secretOf } from '../../formats/keys/derived-secrets.ts';
import { parseAccessKeyId, parseTenantName, S3_REGION } from '../../formats/vaults/names.ts';
import type { S3Access } from '../../formats/vaults/reports.ts';
import {
  createAccessKey,
  createTenant,
  RATE_LIMIT_DEFAULT,
  reportOfKey,
  reportOfTenant,
  revokeAccessKey,
  standingKey,
  tenantNamed,
} from '../../node/vaults/tenants.ts';
import { latestDirectory, transact } from '../../node/vaults/vaults.ts';
import { tenantNotFound } from '../../rules/ledger/vaults/directory.ts';
import { holderOf, tenantOf } from '../http/access.ts';
import { param, query } from '../http/requests.ts';
import type { Routes } from '../http/routes.ts';
import { forTenants } from '../http/routes.ts';
import { bodyAs, unlessOmitted } from './requests.ts';

const TENANTS_AT_ONCE = 16;

const keyOrder = struct({
  tenant: optional(tenantName),
  readOnly: withDefault(bool, false),
  bypassGovernance: unlessOmitted(bool),
  rateLimit: withDefault(uint, RATE_LIMIT_DEFAULT),
});

/** A tenant may look at itself and at its own keys. Only the operator changes either. */
export const tenantRoutes: Routes = {
  'GET /skep/tenants': forTenants(async ({ services }, request) => {
    const own = tenantOf(request);
    const tenants = own ? [own] : await (await latestDirectory(services, 'A tenant')).tenants();
    return {
      tenants: await collect(
        mapAhead(tenants, TENANTS_AT_ONCE, (tenant) => reportOfTenant(services, tenant)),
      ),
    };
  }),

  'GET /skep/tenants/:tenant': forTenants(async ({ services }, request) => {
    const name = param(request, 'tenant');
    if (name !== (tenantOf(request)?.name ?? name)) throw tenantNotFound(name);
    return reportOfTenant(services, await tenantNamed(services, name));
  }),

  'POST /skep/tenants/:tenant': async ({ services }, request, reply) => {
    const { quota } = await bodyAs(request, struct({ quota: optional(uint) }));
    return reply
      .code(201)
      .send(await reportOfTenant(services, await createTenant(services, param(request, 'tenant'), quota)));
  },

  'PATCH /skep/tenants/:tenant': async ({ services }, request) => {
    const changes = await bodyAs(
      request,
      struct({ quota: unlessOmitted(optional(uint)), disabled: unlessOmitted(bool) }),
    );
    const tenant = await tenantNamed(services, param(request, 'tenant'));
    const { quota = tenant.quota, disabled = tenant.disabled } = changes;
    await transact(services, { type: 'UpdateTenant', tenant: tenant.name, quota, disabled });
    return reportOfTenant(services, { ...tenant, quota, disabled });
  },

  'GET /skep/access-keys': forTenants(async ({ services }, request) => {
    const [own, named] = [tenantOf(request)?.name, query(request, 'tenant', parseTenantName)];
    if (own && named && named !== own) throw tenantNotFound(named);
    const tenant = own ?? (named && (await tenantNamed(services, named)).name);
    const keys = await (await latestDirectory(services, 'An access key')).accessKeys();
    return { accessKeys: keys.filter((key) => key.tenant === (tenant ?? key.tenant)).map(reportOfKey) };
  }),

  'POST /skep/access-keys': async ({ services }, request, reply) => {
    const mayBypass = holderOf(request)?.key.bypassGovernance ?? true;
    const { tenant, bypassGovernance = mayBypass, ...terms } = await bodyAs(request, keyOrder);
    if (bypassGovernance && !mayBypass)
      throw new Refusal(
        'permission_denied',
        'A key that may not bypass governance cannot make one that may. Use another key.',
      );
    // An empty name, as from a variable that is not set, must not yield a key of the operator.
    const key = await createAccessKey(services, {
      ...terms,
      bypassGovernance,
      tenant: tenant === null ? '' : parseTenantName(tenant),
    });
    return reply.code(201).header('cache-control', 'no-store').send(key);
  },

  /** The holder of a key gets only that key back. So nothing changes for one that may only read. */
  'POST /skep/s3-access': {
    tenants: true,
    reads: true,
    async handle({ services, s3Url }, request, reply): Promise<S3Access> {
      if (!s3Url)
        throw new Refusal(
          'not_found',
          'This node has no S3 API. Start it without "--s3-addr off", or ask another.',
        );
      const key = holderOf(request)?.key ?? (await standingKey(services));
      reply.header('cache-control', 'no-store');
      return {
        s3Url,
        region: S3_REGION,
        accessKeyId: key.accessKeyId,
        secretAccessKey: secretOf(services.wallet, services.ledger.genesis, key),
      };
    },
  },

  'DELETE /skep/access-keys/:id': ({ services }, request) =>
    revokeAccessKey(services, parseAccessKeyId(param(request, 'id'))),
};
