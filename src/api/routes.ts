import type { FastifyInstance, FastifyReply, FastifyRequest, HTTPMethods } from 'fastify';
import type { SkepNode } from '../node/skep-node.ts';

export type Handler = (node: SkepNode, request: FastifyRequest, reply: FastifyReply) => unknown;

/** By method and path, such as `GET /bytes/:reference`. A GET route answers HEAD too. */
export type Routes = Record<`${'GET' | 'POST' | 'PATCH'} /${string}`, Handler>;

export function addRoutes(
  app: FastifyInstance,
  prefix: string,
  routes: Routes,
  runningNode: () => SkepNode,
): void {
  for (const [route, handle] of Object.entries(routes)) {
    const [method, path] = route.split(' ') as [HTTPMethods, string];
    app.route({
      method: method === 'GET' ? ['GET', 'HEAD'] : method,
      url: prefix + path,
      handler: async (request, reply) => handle(runningNode(), request, reply),
    });
  }
}
