import { asValue, isRefusal, Refusal } from '../../base/refusal.ts';
import { parseKey, parseVaultName, parseVersionId } from '../../formats/vaults/names.ts';
import { type Query, type RequestOptions, withQuery } from '../api-client.ts';
import type { Session } from '../session.ts';

/** A node answers an erasure only once every live member has overwritten its copies. */
export const ERASURE_SILENCE_MS = 60 * 60_000;

export function vaultPath(vault: string): string {
  return `/skep/vaults/${parseVaultName(vault)}`;
}

/** The key goes in the query, because URLs and proxies rewrite paths such as `a//b` and `..`. */
export function versionQuery(key: string, versionId: string | undefined): Query {
  return { key: parseKey(key), versionId: versionId === undefined ? undefined : parseVersionId(versionId) };
}

export function objectPath(
  vault: string,
  key: string,
  route: string,
  {
    versionId,
    bypassGovernance,
  }: { versionId?: string | undefined; bypassGovernance?: boolean | undefined } = {},
): string {
  return withQuery(`${vaultPath(vault)}/${route}`, {
    ...versionQuery(key, versionId),
    bypassGovernance: bypassGovernance || undefined,
  });
}

/** Requests to the routes of vaults, tenants and erasure, which a node of release 1 does not have. */
export class VaultRoutes {
  constructor(private readonly session: Session) {}

  /** For a request that does no harm if it arrives twice. `request` may make a new body for each try. */
  repeatable<T>(
    method: string,
    path: string,
    request: RequestOptions | (() => RequestOptions) = {},
    retryMs = 0,
  ): Promise<T> {
    const { api } = this.session;
    const send = (): Promise<T> =>
      api.json(method, path, typeof request === 'function' ? request() : request);
    return this.asking(() => api.retrying(send, retryMs));
  }

  /** For a request that is not sent again if its outcome is unknown. */
  once<T>(method: string, path: string, request: RequestOptions = {}): Promise<T> {
    const { api } = this.session;
    const send = (): Promise<T> => api.json(method, path, request);
    // A stream is used up by the first try, even if the node turns it away.
    const isStream = typeof request.body === 'object' && !Buffer.isBuffer(request.body);
    return this.asking(() => (isStream ? send() : api.onceAdmitted(send)));
  }

  async asking<T>(work: () => Promise<T>): Promise<T> {
    // This finds a node that answers, and refuses one of another cluster.
    await this.session.genesis();
    try {
      return await work();
    } catch (cause) {
      if (!isRefusal(cause, 'not_found')) throw cause;
      const { api } = this.session;
      if (!isRefusal(await api.get('/skep/upgrade').catch(asValue), 'not_found')) throw cause;
      const problem = `The node at ${api.base.origin} is of release 1, which has no vaults, tenants or erasure, and no encrypted streams.`;
      const remedy = 'Start every member on this version of Skep, and run "skep upgrade".';
      throw new Refusal('upgrade_needed', `${problem} ${remedy}`, { cause });
    }
  }
}
