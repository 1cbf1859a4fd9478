import type { FastifyInstance } from 'fastify';
import { attempt, Refusal } from '../../base/refusal.ts';
import { VERSION } from '../../base/version.ts';
import type { SkepNode } from '../../node/skep-node.ts';

/** `apiVersion` is that of Bee's API, which the routes follow. */
const VERSIONS = { version: VERSION, apiVersion: '8.1.0' };

/** For each readiness probe, why a running node fails it, if it does. */
const READINESS: Record<string, (node: SkepNode) => string | undefined> = {
  '/readiness': (node) => node.obstacle?.message,
  // A storing node serves its own chunks without NATS, and with halted logs.
  '/readiness/reads': ({ services: { ledger, peers, messenger, chunks } }) =>
    chunks.suspension?.message ??
    (ledger.roster.find(peers.overlay)?.light && !messenger.bus.connected
      ? 'This node has lost its connection to NATS, and stores no chunks of its own.'
      : undefined),
};

/** `runningNode` throws while the node starts or stops. `/health` answers 200 as long as the process does. */
export function addProbes(app: FastifyInstance, prefix: string, runningNode: () => SkepNode): void {
  const route = { method: ['GET', 'HEAD'], config: { audience: 'probe' } };
  app.route({
    ...route,
    url: `${prefix}/health`,
    handler: async () => {
      const node = attempt(runningNode);
      const isHalted = !(node instanceof Refusal) && node.services.halts.all.length > 0;
      return { status: isHalted ? 'nok' : 'ok', ...VERSIONS };
    },
  });
  for (const [path, problemOf] of Object.entries(READINESS)) {
    app.route({
      ...route,
      url: prefix + path,
      handler: async (_request, reply) => {
        const node = attempt(runningNode);
        const message = node instanceof Refusal ? node.message : problemOf(node);
        return message
          ? reply.code(400).send({ status: 'notReady', ...VERSIONS, code: 400, message })
          : { status: 'ready', ...VERSIONS };
      },
    });
  }
}
