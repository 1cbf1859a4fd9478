import type { FastifyInstance, FastifyReply, FastifyRequest, HTTPMethods } from 'fastify';
import type { WebSocket } from 'ws';
import { Refusal } from '../../base/refusal.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import type { Audience } from './access.ts';
import { ServedSocket } from './served-socket.ts';
import type { Upgrades } from './socket-upgrades.ts';

export type Handler = (node: SkepNode, request: FastifyRequest, reply: FastifyReply) => unknown;

/** Runs before the upgrade, so that it can refuse with a status. What it returns serves the socket. */
export type SocketHandler = (
  node: SkepNode,
  request: FastifyRequest,
) => Promise<(socket: ServedSocket) => Promise<unknown>>;

/** A route is the operator's unless it names another audience. */
export type Route = { audience?: Audience; handle?: Handler; socket?: SocketHandler };

/** By method and path, such as `GET /bytes/:reference`. A GET route answers HEAD too. */
export type Routes = Record<`${'GET' | 'POST' | 'PUT' | 'PATCH' | 'DELETE'} /${string}`, Handler | Route>;

export const forAnyone = (handle: Handler): Route => ({ audience: 'anyone', handle });
export const forReaders = (handle: Handler): Route => ({ audience: 'readers', handle });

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
    const {
      audience,
      handle = socketOnly,
      socket,
    }: Route = typeof route === 'function' ? { handle: route } : route;
    const plain = {
      url: prefix + path,
      config: { audience },
      handler: async (request: FastifyRequest, reply: FastifyReply) => handle(runningNode(), request, reply),
    };
    if (socket) upgrades.allow(plain.url);
    if (method === 'GET') app.route({ ...plain, method: 'HEAD' });
    app.route({ ...plain, method, ...(socket ? socketOptions(socket, runningNode) : {}) });
  }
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
      new ServedSocket(socket, runningNode().services.logger).run(
        prepared.get(request) as Awaited<ReturnType<SocketHandler>>,
      );
    },
  };
}
