import { orThrow, quote } from '../../base/refusal.ts';
import { liveVault } from '../../cluster/live-vaults.ts';
import { parseKey } from '../../formats/vaults/names.ts';
import type { Services } from '../../node/services.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import type { Tenant, Vault } from '../../rules/ledger/vaults/directory.ts';
import { Directory, vaultNotFound } from '../../rules/ledger/vaults/directory.ts';
import type { Caller } from './auth/authenticate.ts';
import { S3Error } from './http/errors.ts';
import type { Reply } from './http/reply.ts';
import type { S3Request } from './http/request.ts';

/** One request whose signature holds. */
export class Call {
  readonly services: Services;

  constructor(
    readonly node: SkepNode,
    readonly request: S3Request,
    readonly reply: Reply,
    readonly caller: Caller,
  ) {
    this.services = node.services;
  }

  get key(): string {
    return parseKey(this.request.target.key);
  }

  /** Without its query. */
  get url(): string {
    const { node, request } = this;
    return `${node.config.tlsCert ? 'https' : 'http'}://${request.header('host')}${request.target.path}`;
  }

  /** As in S3, a key without that right is refused only where governance stands in its way. */
  get bypassGovernance(): boolean {
    return this.request.headerSwitch('x-amz-bypass-governance-retention') && this.caller.key.bypassGovernance;
  }

  /** The bucket that the request is for. */
  vault(): Promise<Vault> {
    return this.vaultNamed(this.request.target.bucket, 'x-amz-expected-bucket-owner');
  }

  /** The ledger was read when the key was admitted, so this sees every bucket that was made before the request. */
  async vaultNamed(name: string, ownerHeader: string): Promise<Vault> {
    const vault = orThrow((await liveVault(this.services.ledger, name)) ?? vaultNotFound(name));
    const expected = this.request.header(ownerHeader);
    if (
      vault.owner !== (this.caller.tenant?.number ?? vault.owner) ||
      (expected !== undefined && expected !== (await this.ownerOf(vault)).ID)
    )
      throw new S3Error('AccessDenied', `The bucket ${quote(name)} has another owner. Use one of your own.`);
    return vault;
  }

  async ownerOf({ owner }: Vault): Promise<Owner> {
    return ownerXml(await new Directory(this.services.ledger).tenant(owner));
  }
}

type Owner = { ID: string; DisplayName: string };

/** No tenant's name has an underscore at its start. */
export function ownerXml(tenant: Tenant | null): Owner {
  return { ID: tenant?.name ?? '_operator', DisplayName: tenant?.name ?? 'operator' };
}
