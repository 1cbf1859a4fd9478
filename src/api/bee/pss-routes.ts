import type { FastifyReply, FastifyRequest } from 'fastify';
import { collect } from '../../base/collections.ts';
import { isRefusal, Refusal } from '../../base/refusal.ts';
import { parsePublicKey } from '../../formats/swarm/access/public-keys.ts';
import { type Chunk, PAYLOAD_BYTES_MAX } from '../../formats/swarm/chunk.ts';
import { type Letter, MESSAGE_BYTES_MAX, topicOf } from '../../formats/swarm/pss/envelope.ts';
import { wrapMessage } from '../../formats/swarm/pss/nonce-search.ts';
import { parseTargets, type Targets } from '../../formats/swarm/pss/targets.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import { batchHeader, bodyOf, param, query, refuseAccessControl } from '../http/requests.ts';
import { forTenants, type Routes } from '../http/routes.ts';
import { keyOwnerOf, pssKeyFor } from './caller-keys.ts';
import { admitTenant, requireIssuable } from './upload-terms.ts';

const MESSAGE_LIMIT = 'a PSS message has at most 4,000 bytes. Upload the content, and send its reference';

export const pssRoutes: Routes = {
  'POST /pss/send/:topic/:targets': forTenants(async (node, request, reply) => {
    refuseAccessControl(request);
    const [topic, targets] = [topicParam(request), parseTargets(param(request, 'targets'))];
    const [recipient, batchId] = [recipientOf(request), batchHeader(request)];
    await admitSender(node, request, batchId);
    const message = Buffer.concat(await collect(bodyOf(request, MESSAGE_BYTES_MAX, MESSAGE_LIMIT)));
    const envelope = await wrapWhileAwaited(node, request, reply, { topic, message, recipient }, targets);
    await node.publish({ kind: 'chunk', body: envelope, payment: { batchId }, deferred: false });
    node.postOffice.announce(envelope);
    return reply.code(201).send({ code: 201, message: 'Created' });
  }),

  'GET /pss/subscribe/:topic': {
    tenants: true,
    reads: true,
    async socket(node, request) {
      const [key, topic] = [pssKeyFor(node, request), topicParam(request)];
      const refusal = node.postOffice.checkRoom(key, topic);
      if (refusal) throw refusal;
      return (socket) => socket.relay(node.postOffice.messages(key, topic));
    },
  },
};

function topicParam(request: FastifyRequest): Buffer {
  const text = param(request, 'topic');
  if (text === '') throw new Refusal('malformed', 'The topic is empty. Give any text.');
  return topicOf(text);
}

function recipientOf(request: FastifyRequest): Buffer | undefined {
  const text = query(request, 'recipient', String);
  if (text === '[object Object]')
    throw new Refusal(
      'malformed',
      'Invalid recipient "[object Object]": bee-js 12.3.1 sends that in place of the key. Send this request ' +
        'without bee-js, with the pssPublicKey from /addresses in hexadecimal.',
    );
  return text ? parsePublicKey(text, 'recipient') : undefined;
}

/** The search may take minutes, so whatever would refuse its result refuses now. */
async function admitSender(node: SkepNode, request: FastifyRequest, batchId: Buffer): Promise<void> {
  try {
    (await admitTenant(node, request, batchId))?.(PAYLOAD_BYTES_MAX);
    await requireIssuable(node, batchId);
  } catch (cause) {
    // On this route alone, Bee answers 400 for a batch that it cannot use.
    if (!isRefusal(cause, 'batch_not_found', 'batch_not_usable')) throw cause;
    throw new Refusal('malformed', cause.message, { cause });
  }
}

async function wrapWhileAwaited(
  { services }: SkepNode,
  request: FastifyRequest,
  { raw }: FastifyReply,
  letter: Letter,
  targets: Targets,
): Promise<Chunk> {
  const leaving = new AbortController();
  const leave = (): void => leaving.abort(new Refusal('upload_aborted', 'The sender did not wait.'));
  if (raw.destroyed) leave();
  raw.once('close', leave);
  // The connection is silent meanwhile, and must not be closed as idle.
  const { socket } = request.raw;
  const idleMs = socket.timeout ?? 0;
  socket.setTimeout(0);
  try {
    const options = { hasher: services.hasher, signal: leaving.signal, sender: keyOwnerOf(request) };
    return await wrapMessage(letter, targets, options);
  } finally {
    socket.setTimeout(idleMs);
  }
}
