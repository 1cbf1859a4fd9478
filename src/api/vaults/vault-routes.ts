import { at } from '../../base/collections.ts';
import { oneOf, text } from '../../codec/codec.ts';
import { optional, struct } from '../../codec/composite.ts';
import { tenantName } from '../../events/commands.ts';
import type { VaultReport } from '../../formats/vaults/reports.ts';
import { RETENTION_MODES } from '../../formats/vaults/retention.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import {
  createVault,
  deleteVault,
  latestDirectory,
  reportsOfVaults,
  updateVault,
} from '../../node/vaults/vaults.ts';
import type { Vault } from '../../rules/ledger/vaults/directory.ts';
import { VERSIONINGS } from '../../rules/ledger/vaults/directory.ts';
import { operatorOnly, tenantOf } from '../http/access.ts';
import { param } from '../http/requests.ts';
import type { Routes } from '../http/routes.ts';
import { forTenants } from '../http/routes.ts';
import { bodyAs, unlessOmitted, vaultOf } from './requests.ts';

const settings = {
  retain: unlessOmitted(optional(text(32))),
  mode: unlessOmitted(oneOf(...RETENTION_MODES)),
  versioning: unlessOmitted(oneOf(...VERSIONINGS)),
};

async function reportOf({ services }: SkepNode, vault: Vault): Promise<VaultReport> {
  return at(await reportsOfVaults(services, [vault]), 0);
}

export const vaultRoutes: Routes = {
  'GET /skep/vaults': forTenants(async ({ services }, request) => {
    const directory = await latestDirectory(services, 'A vault');
    return { vaults: await reportsOfVaults(services, await directory.vaults(tenantOf(request)?.number)) };
  }),

  'POST /skep/vaults/:vault': forTenants(async (node, request, reply) => {
    const { tenant: named, ...given } = await bodyAs(
      request,
      struct({ ...settings, tenant: optional(tenantName) }),
    );
    const own = tenantOf(request)?.name;
    if (own && named !== null && named !== own) throw operatorOnly("Creating another's vault");
    const vault = await createVault(node.services, param(request, 'vault'), own ?? named ?? '', given);
    return reply.code(201).send(await reportOf(node, vault));
  }),

  'GET /skep/vaults/:vault': forTenants(async (node, request) =>
    reportOf(node, await vaultOf(node, request)),
  ),

  'PATCH /skep/vaults/:vault': forTenants(async (node, request) => {
    const vault = await vaultOf(node, request);
    return reportOf(node, await updateVault(node.services, vault, await bodyAs(request, struct(settings))));
  }),

  'DELETE /skep/vaults/:vault': forTenants(async (node, request) => {
    const vault = await vaultOf(node, request);
    await deleteVault(node.services, vault);
    return { name: vault.name };
  }),
};
