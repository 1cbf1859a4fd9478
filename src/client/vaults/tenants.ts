import { Refusal } from '../../base/refusal.ts';
import { parseTenantName } from '../../formats/vaults/names.ts';
import type { TenantReport } from '../../formats/vaults/reports.ts';
import type { VaultRoutes } from './routes.ts';

/** What is left out stays as it is. `quota` is in bytes, or null for none. */
export type TenantSettings = { quota?: number | null | undefined; disabled?: boolean | undefined };

/** Teams that see and spend only their own. Managing them takes the operator's access. */
export class Tenants {
  constructor(private readonly routes: VaultRoutes) {}

  async create(name: string, { quota }: Pick<TenantSettings, 'quota'> = {}): Promise<TenantReport> {
    return this.routes.once('POST', tenantPath(name), { body: settingsJson({ quota }) });
  }

  async list(): Promise<TenantReport[]> {
    return (await this.routes.repeatable<{ tenants: TenantReport[] }>('GET', '/skep/tenants')).tenants;
  }

  async show(name: string): Promise<TenantReport> {
    return this.routes.repeatable('GET', tenantPath(name));
  }

  async update(name: string, settings: TenantSettings): Promise<TenantReport> {
    return this.routes.repeatable('PATCH', tenantPath(name), { body: settingsJson(settings) });
  }

  /** Its access keys stop working, and all that it has stored stays. `update` enables it again. */
  disable(name: string): Promise<TenantReport> {
    return this.update(name, { disabled: true });
  }
}

function tenantPath(name: string): string {
  return `/skep/tenants/${parseTenantName(name)}`;
}

function settingsJson({ quota, disabled }: TenantSettings): string {
  // JSON would turn NaN into null, which means no quota at all.
  if (typeof quota === 'number' && !Number.isSafeInteger(quota))
    throw new Refusal(
      'malformed',
      `The quota ${quota} is not valid. Give a number of bytes, or null for none.`,
    );
  return JSON.stringify({ quota, disabled });
}
