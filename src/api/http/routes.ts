import type { FastifyInstance, FastifyReply, FastifyRequest, HTTPMethods } from 'fastify';
import type { WebSocket } from 'ws';
import { quote, Refusal } from '../../base/refusal.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import type { RouteAccess } from './access.ts';
import { holderOf } from './access.ts';
import { ServedSocket } from './served-socket.ts';
import type { Upgrades } from './socket-upgrades.ts';

export type Handler = (node: SkepNode, request: FastifyRequest, reply: FastifyReply) => unknown;

/** Runs before the upgrade, so that it can refuse with a status. What it returns serves the socket. */
export type SocketHandler = (
  node: SkepNode,
  request: FastifyRequest,
) => Promise<(socket: ServedSocket) => Promise<unknown>>;

/** A route is the operator's alone unless it says otherwise. A GET that is no socket counts as one that reads. */
export type Route = Partial<RouteAccess> & { handle?: Handler; socket?: SocketHandler };

/** By method and path, such as `GET /bytes/:reference`. A GET route answers HEAD too. */
export type Routes = Record<`${'GET' | 'POST' | 'PUT' | 'PATCH' | 'DELETE'} /${string}`, Handler | Route>;

const METHODS: HTTPMethods[] = ['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE'];

export const forAnyone = (handle: Handler): Route => ({ audience: 'anyone', handle });
export const forReaders = (handle: Handler): Route => ({
  audience: 'readers',
  tenants: true,
  reads: true,
  handle,
});
/** For the operator and for tenants. The handler must keep a tenant to what is its own. */
export const forTenants = (handle: Handler): Route => ({ tenants: true, handle });
/** For an operator's route that changes nothing, although it is no GET. */
export const reading = (handle: Handler): Route => ({ reads: true, handle });

export function accessOf(name: string, route: Handler | Route): RouteAccess {
  const given: Route = typeof route === 'function' ? {} : route;
  const { audience = 'operator', tenants = false, reads = name.startsWith('GET ') && !given.socket } = given;
  return { audience, tenants, reads };
}

const socketOnly: Handler = () => {
  throw new Refusal(
    'malformed',
    'This route is a WebSocket. Connect with an upgrade. A proxy must pass on the Upgrade and Connection headers.',
  );
};

export function addRoutes(
  app: FastifyInstance,
  prefix: string,
  routes: Routes,
  runningNode: () => SkepNode,
  upgrades: Upgrades,
): void {
  for (const [name, route] of Object.entries(routes)) {
    const [method, path] = name.split(' ') as [HTTPMethods, string];
    const { handle = socketOnly, socket }: Route = typeof route === 'function' ? { handle: route } : route;
    const plain = {
      url: prefix + path,
      config: accessOf(name, route),
      handler: async (request: FastifyRequest, reply: FastifyReply) => handle(runningNode(), request, reply),
    };
    if (socket) upgrades.allow(plain.url);
    if (method === 'GET') app.route({ ...plain, method: 'HEAD' });
    app.route({ ...plain, method, ...(socket ? socketOptions(socket, runningNode) : {}) });
  }
}

export function methodsAt(app: FastifyInstance, url: string): string[] {
  return METHODS.filter((method) => app.findRoute({ method, url }) !== null);
}

export function refuseUnrouted({ server, method, url }: FastifyRequest, reply: FastifyReply): never {
  const allowed = methodsAt(server, url).join(', ');
  const problem = `There is no route ${method} ${quote(url)}.`;
  if (!allowed) throw new Refusal('not_found', `${problem} See docs/api.md for those that exist.`);
  reply.header('allow', allowed);
  throw new Refusal('method_not_allowed', `${problem} That path takes ${allowed}.`);
}

function socketOptions(prepare: SocketHandler, runningNode: () => SkepNode): object {
  const prepared = new WeakMap<FastifyRequest, Awaited<ReturnType<SocketHandler>>>();
  return {
    async preHandler(request: FastifyRequest) {
      if (!request.ws) return;
      ServedSocket.requireRoom();
      prepared.set(request, await prepare(runningNode(), request));
    },
    wsHandler(socket: WebSocket, request: FastifyRequest) {
      const [node, holder] = [runningNode(), holderOf(request)];
      const serve = prepared.get(request) as Awaited<ReturnType<SocketHandler>>;
      new ServedSocket(socket, node.services.logger).run((served) =>
        holder
          ? Promise.race([serve(served), node.keyCheck.whenInvalid(holder, served.signal)])
          : serve(served),
      );
    },
  };
}
