import { timingSafeEqual } from 'node:crypto';
import type { FastifyReply, FastifyRequest } from 'fastify';
import { sha256 } from '../../base/bytes.ts';
import { quote, Refusal } from '../../base/refusal.ts';
import { isLoopback } from '../../node/config/config.ts';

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

const operators = new WeakSet<FastifyRequest>();

/**
 * Whether the request has the operator's own access: the token if there is one, and no foreign web page
 * behind it.
 */
export function isOperator(request: FastifyRequest): boolean {
  return operators.has(request);
}

function isSameSecret(given: string, secret: string): boolean {
  return timingSafeEqual(sha256(Buffer.from(given)), sha256(Buffer.from(secret)));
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

  /** `consoleKey` is what the node's own console sends, which no other page can learn. */
  admit(
    request: FastifyRequest,
    reply: FastifyReply,
    audience: Audience,
    consoleKey: string | undefined,
  ): void {
    const { token, publicReads } = this.options;
    const { method, headers, routeOptions } = request;
    if (token === undefined && audience !== 'probe') this.checkHost(request);
    const isListed = this.allowOrigin(request, reply);
    const given = /^Bearer (.*)$/i.exec(headers.authorization ?? '')?.[1];
    const hasToken = token === undefined || isSameSecret(given ?? '', token);
    const isConsole =
      headers.origin !== undefined &&
      consoleKey !== undefined &&
      isSameSecret(String(headers['skep-console']), consoleKey);
    const isForeign = headers.origin !== undefined && !isListed && !isConsole;
    if (hasToken && !isForeign) operators.add(request);
    if (audience === 'anyone' || audience === 'probe') return;
    if (!hasToken && !(audience === 'readers' && publicReads)) throw tokenNeeded();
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

function foreignOrigin(origin: string): Refusal {
  return new Refusal(
    'foreign_origin',
    `A web page from ${quote(origin)} may not do that. List its origin in --cors-origins.`,
  );
}
