import type { FastifyReply, FastifyRequest } from 'fastify';
import { quote, Refusal } from '../../base/refusal.ts';
import { parseToken } from '../../formats/keys/derived-secrets.ts';
import { isLoopback } from '../../node/config/config.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import type { KeyHolder } from '../../node/vaults/key-check.ts';
import { isSameSecret } from '../../node/vaults/key-check.ts';
import type { Tenant } from '../../rules/ledger/vaults/directory.ts';

/**
 * `anyone`: the request carries its own proof, or asks for what is public. `readers`: it asks for
 * content by its reference. `probe`: as `anyone`, and under any host name.
 */
export type Audience = 'probe' | 'anyone' | 'readers' | 'operator';

export type AccessOptions = {
  token: string | undefined;
  publicReads: boolean;
  hosts: string[];
  origins: string[];
};

/**
 * `tenants` opens a route to tenants, and its handler must then keep each to what is its own. A route that
 * `reads` changes nothing, so a read-only key may use it.
 */
export type RouteAccess = { audience: Audience; tenants: boolean; reads: boolean };

const operators = new WeakSet<FastifyRequest>();
const holders = new WeakMap<FastifyRequest, KeyHolder>();

/** Null unless the request came with an access key. */
export function holderOf(request: FastifyRequest): KeyHolder | null {
  return holders.get(request) ?? null;
}

/** Null for the operator, and for the public. */
export function tenantOf(request: FastifyRequest): Tenant | null {
  return holders.get(request)?.tenant ?? null;
}

/**
 * Whether the request has the operator's own access: the token if there is one or a key of the operator,
 * and no foreign web page behind it.
 */
export function isOperator(request: FastifyRequest): boolean {
  return operators.has(request);
}

function tokenNeeded(): Refusal {
  return new Refusal(
    'unauthorized',
    'This API needs its token: send "Authorization: Bearer …", or use --api-token-file.',
  );
}

/** Decides who may do what. Any page that the operator visits can reach loopback, so that alone is no proof. */
export class Gate {
  constructor(private readonly options: AccessOptions) {}

  /** An access key counts as its holder, also where no token is needed. `node` is null while it starts. */
  async admit(
    request: FastifyRequest,
    reply: FastifyReply,
    route: RouteAccess,
    node: SkepNode | null,
  ): Promise<void> {
    const { token, publicReads } = this.options;
    const { method, headers, routeOptions } = request;
    const { audience } = route;
    if (token === undefined && audience !== 'probe') this.checkHost(request);
    const isListed = this.allowOrigin(request, reply);
    const given = /^Bearer +(.*)$/i.exec(headers.authorization ?? '')?.[1] ?? '';
    const isApiToken = token !== undefined && isSameSecret(given, token);
    const credentials = isApiToken || audience === 'probe' ? null : parseToken(given);
    if (credentials && !node)
      throw new Refusal('unavailable', 'The node is starting. Try again once /readiness answers 200.');
    const holder = credentials && node && (await node.keyCheck.admit(credentials));
    if (holder) holders.set(request, holder);
    const hasToken = token === undefined || isApiToken || holder !== null;
    // Only the node's own console can learn this key.
    const consoleKey = node?.consoleKey;
    const isConsole =
      headers.origin !== undefined &&
      consoleKey !== undefined &&
      isSameSecret(String(headers['skep-console']), consoleKey);
    const isForeign = headers.origin !== undefined && !isListed && !isConsole;
    if (hasToken && !isForeign && !holder?.tenant) operators.add(request);
    if (audience === 'anyone' || audience === 'probe') return;
    const isPublic = audience === 'readers' && publicReads;
    if (!hasToken && !isPublic) throw tokenNeeded();
    if (holder && !isPublic) requireOpenTo(holder, route);
    // A browser keeps the answer to a plain read from the page, but not a WebSocket's. /rpc takes only what is signed.
    const isHarmless =
      ((method === 'GET' || method === 'HEAD') && !headers.upgrade) || routeOptions.url === '/rpc';
    if (isForeign && !isHarmless) throw foreignOrigin(String(headers.origin));
  }

  /** Answers a browser's question whether a page may send a request. */
  preflight(request: FastifyRequest, reply: FastifyReply): FastifyReply {
    if (!this.allowOrigin(request, reply)) throw foreignOrigin(String(request.headers.origin));
    return reply
      .code(204)
      .headers({
        'access-control-allow-methods': 'GET, HEAD, POST, PUT, PATCH, DELETE',
        'access-control-allow-headers': request.headers['access-control-request-headers'] ?? '',
        'access-control-max-age': 3600,
      })
      .send();
  }

  /** Uploaded sites run with the origin `null`, which no setting lets in. */
  private allowOrigin({ headers: { origin, host } }: FastifyRequest, reply: FastifyReply): boolean {
    const { origins } = this.options;
    reply.header('vary', 'origin');
    if (origin === undefined || origin === 'null') return false;
    if (!origins.includes(origin) && !(origins.includes('*') && !origin.endsWith(`//${host}`))) return false;
    reply.headers({ 'access-control-allow-origin': origin, 'access-control-expose-headers': '*' });
    return true;
  }

  /** A page can make its own name resolve to loopback, and then counts as the API's own origin. */
  private checkHost({ headers }: FastifyRequest): void {
    const host = (headers.host ?? 'localhost').toLowerCase().replace(/:\d*$/, '');
    if (isLoopback(host.replace(/^\[(.*)\]$/, '$1')) || this.options.hosts.includes(host)) return;
    throw new Refusal(
      'foreign_host',
      `This API does not answer under the name ${quote(host)}. Use localhost, or list the name in --api-hosts.`,
    );
  }
}

function requireOpenTo({ key, tenant }: KeyHolder, { tenants, reads }: RouteAccess): void {
  if (tenant && !tenants) throw operatorOnly('This route');
  if (key.readOnly && !reads)
    throw new Refusal(
      'permission_denied',
      `The access key ${key.accessKeyId} may only read. Use one that may write.`,
    );
}

/** `what` is the subject of a sentence. */
export function operatorOnly(what: string): Refusal {
  return new Refusal(
    'permission_denied',
    `${what} is for the operator, and your token is a tenant's. Ask the operator.`,
  );
}

function foreignOrigin(origin: string): Refusal {
  return new Refusal(
    'foreign_origin',
    `A web page from ${quote(origin)} may not do that. List its origin in --cors-origins.`,
  );
}
