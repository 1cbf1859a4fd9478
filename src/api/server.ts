import type { Server as TlsServer } from 'node:tls';
import websocket from '@fastify/websocket';
import { type FastifyInstance, type FastifyReply, type FastifyRequest, fastify } from 'fastify';
import type { Logger } from 'pino';
import { messageOf, Refusal } from '../base/refusal.ts';
import type { SkepNode } from '../node/skep-node.ts';
import { bzzRoutes } from './bee/bzz-routes.ts';
import { chainRoutes } from './bee/chain-routes.ts';
import { chequebookRoutes } from './bee/chequebook-routes.ts';
import { dataRoutes } from './bee/data-routes.ts';
import { granteeRoutes } from './bee/grantee-routes.ts';
import { nodeRoutes } from './bee/node-routes.ts';
import { ownerChunkRoutes } from './bee/owner-chunk-routes.ts';
import { keepingRoutes } from './bee/pin-and-tag-routes.ts';
import { pssRoutes } from './bee/pss-routes.ts';
import { settlementRoutes } from './bee/settlement-routes.ts';
import { stakeRoutes } from './bee/stake-routes.ts';
import { stampRoutes } from './bee/stamp-routes.ts';
import { topologyRoutes } from './bee/topology-routes.ts';
import type { RouteAccess } from './http/access.ts';
import { type AccessOptions, Gate } from './http/access.ts';
import type { Certificate } from './http/certificate.ts';
import {
  cannotListen,
  drainRefused,
  IDLE_CONNECTION_MS,
  RequestsUnderWay,
  STARTING,
  STOPPING,
  trackConnections,
  urlOf,
} from './http/listening.ts';
import { addProbes } from './http/probes.ts';
import { hideContentType } from './http/requests.ts';
import { accessOf, addRoutes, methodsAt, type Routes, refuseUnrouted } from './http/routes.ts';
import { FRAME_BYTES_MAX } from './http/served-socket.ts';
import { Upgrades } from './http/socket-upgrades.ts';
import { rpcRoutes } from './rpc/rpc-routes.ts';
import { keyRoutes } from './skep/key-routes.ts';
import { ledgerRoutes } from './skep/ledger-routes.ts';
import { messageRoutes } from './skep/message-routes.ts';
import { operatorRoutes } from './skep/operator-routes.ts';
import { proofRoutes } from './skep/proof-routes.ts';
import { skepRoutes } from './skep/skep-routes.ts';
import { streamRoutes } from './skep/stream-routes.ts';
import { witnessRoutes } from './skep/witness-routes.ts';
import { objectRoutes } from './vaults/object-routes.ts';
import { tenantRoutes } from './vaults/tenant-routes.ts';
import { vaultRoutes } from './vaults/vault-routes.ts';

export type ApiOptions = AccessOptions & {
  host: string;
  port: number;
  logger: Logger;
  certificate: Certificate | null;
  /** Given if the node has left its cluster. Every request but a probe is then refused with this message. */
  departure?: string;
};

/** Whatever is served runs without an origin, so that an uploaded page is a stranger to the API. */
const SANDBOX =
  'sandbox allow-scripts allow-forms allow-popups allow-modals allow-downloads allow-pointer-lock';

const BEE_ROUTES: Routes = {
  ...dataRoutes,
  ...bzzRoutes,
  ...ownerChunkRoutes,
  ...granteeRoutes,
  ...pssRoutes,
  ...keepingRoutes,
  ...nodeRoutes,
  ...stampRoutes,
  ...chainRoutes,
  ...topologyRoutes,
  ...settlementRoutes,
  ...chequebookRoutes,
  ...stakeRoutes,
};
const SKEP_ROUTES: Routes = {
  ...skepRoutes,
  ...ledgerRoutes,
  ...rpcRoutes,
  ...streamRoutes,
  ...keyRoutes,
  ...messageRoutes,
  ...proofRoutes,
  ...witnessRoutes,
  ...operatorRoutes,
  ...vaultRoutes,
  ...objectRoutes,
  ...tenantRoutes,
  'GET /skep/routes': () => ({
    routes: Object.entries({ ...BEE_ROUTES, ...SKEP_ROUTES }).map(([route, served]) => ({
      route,
      ...accessOf(route, served),
    })),
  }),
};

/** Bee's HTTP API and Skep's own. It listens before the node has started, and says so until then. */
export class ApiServer {
  node: SkepNode | null = null;
  private readonly app: FastifyInstance;
  private readonly upgrades = new Upgrades();
  private readonly underWay = new RequestsUnderWay();
  private readonly dropConnections: () => void;

  private constructor(private readonly options: ApiOptions) {
    const { certificate } = options;
    const http = { IncomingMessage: this.upgrades.requestClass() };
    this.app = fastify({
      ...(certificate ? { https: { ...http, ...certificate.options } } : { http }),
      connectionTimeout: IDLE_CONNECTION_MS,
      exposeHeadRoutes: false,
      return503OnClosing: false,
      routerOptions: { ignoreTrailingSlash: true, maxParamLength: 16 * 1024 },
      frameworkErrors: (error, request, reply) => this.refuse(error, request, reply as FastifyReply),
    });
    certificate?.keepCurrent(this.app.server as unknown as TlsServer);
    this.dropConnections = trackConnections(this.app.server);
  }

  static async listen(options: ApiOptions): Promise<ApiServer> {
    const { host, port } = options;
    const server = new ApiServer(options);
    await server.app.register(websocket, {
      options: { maxPayload: FRAME_BYTES_MAX },
      preClose: async () => server.dropSockets(),
    });
    server.route();
    await server.app.listen({ host, port }).catch((cause) => {
      throw cannotListen('The API', '--api-addr', options, cause);
    });
    return server;
  }

  get url(): string {
    return urlOf(this.app.server, { isSecure: this.options.certificate !== null });
  }

  /** It goes on listening while requests finish, so that a load balancer hears that it is not ready. */
  async close(timeoutMs: number): Promise<void> {
    const finishing = this.underWay.finish(timeoutMs);
    this.dropSockets();
    await finishing;
    const closing = this.app.close();
    const sweeping = setInterval(this.dropConnections, 20);
    await closing.finally(() => clearInterval(sweeping));
  }

  /** A subscriber goes on from its cursor elsewhere, so there is nothing to wait for. */
  private dropSockets(): void {
    for (const socket of this.app.websocketServer.clients) socket.terminate();
  }

  private route(): void {
    const { app } = this;
    const gate = new Gate(this.options);
    app.addHook('onRequest', async (request, reply) => {
      reply.headers({ 'x-content-type-options': 'nosniff', 'content-security-policy': SANDBOX });
      hideContentType(request);
      if (request.method === 'OPTIONS' && request.headers.origin === undefined)
        return reply
          .code(204)
          .header('allow', [...methodsAt(app, request.url), 'OPTIONS'].join(', '))
          .send();
      if (request.method === 'OPTIONS') return gate.preflight(request, reply);
      // What is no route gets its 404 or 405, from tenants too.
      const {
        audience = 'operator',
        tenants = true,
        reads = true,
      } = request.routeOptions.config as Partial<RouteAccess>;
      if (this.options.departure && audience !== 'probe')
        throw new Refusal('unavailable', this.options.departure);
      await gate.admit(request, reply, { audience, tenants, reads }, this.node);
      // The client may have left while its key was checked.
      if (audience !== 'probe' && !request.ws && !reply.raw.destroyed) this.underWay.begin(reply.raw);
    });
    app.removeAllContentTypeParsers();
    app.addContentTypeParser('*', (_request, _body, done) => done(null));
    app.setErrorHandler((error, request, reply) => this.refuse(error, request, reply));
    app.setNotFoundHandler(refuseUnrouted);
    const runningNode = (): SkepNode => {
      if (this.underWay.isStopping) throw new Refusal('unavailable', STOPPING);
      if (this.node) return this.node;
      throw new Refusal('unavailable', this.options.departure ?? STARTING);
    };
    for (const prefix of ['', '/v1']) {
      addProbes(app, prefix, runningNode);
      addRoutes(app, prefix, BEE_ROUTES, runningNode, this.upgrades);
    }
    addRoutes(app, '', SKEP_ROUTES, runningNode, this.upgrades);
  }

  /** Bee's error body, with Skep's stable `reason` added. */
  private refuse(error: unknown, request: FastifyRequest, reply: FastifyReply): FastifyReply {
    const { status: code, reason, message } = this.asRefusal(error);
    this.node?.metrics.countRefusal('http', reason);
    if (code === 429 || code === 503) reply.header('retry-after', 1);
    if (code === 401) reply.header('www-authenticate', 'Bearer');
    drainRefused(request.raw);
    for (const name of ['content-length', 'content-disposition', 'etag', 'last-modified'])
      reply.removeHeader(name);
    return reply.code(code).type('application/json').send({ code, message, reason });
  }

  private asRefusal(error: unknown): Refusal {
    if (error instanceof Refusal) return error;
    if (Number((error as { statusCode?: number }).statusCode) < 500)
      return new Refusal('malformed', messageOf(error));
    this.options.logger.error({ err: error }, 'A request failed');
    return new Refusal('internal', "The request failed unexpectedly. The node's log has the cause.");
  }
}
