import type { FastifyReply, FastifyRequest } from 'fastify';
import { hex, parseHex, ZERO_HASH } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import { attempt, Refusal } from '../../base/refusal.ts';
import { parseSwitch, wholeNumber } from '../../base/text/units.ts';
import { NOTICES } from '../../cluster/protocol/endpoints.ts';
import { SIGNATURE_BYTES } from '../../formats/keys/identity.ts';
import { type Chunk, chunkMissing, parseChunkBody, serializeChunkBody } from '../../formats/swarm/chunk.ts';
import { type FetchChunks, fileUnder } from '../../formats/swarm/joiner.ts';
import { ManifestBuilder, META, ROOT_PATH } from '../../formats/swarm/manifest-builder.ts';
import {
  addressOfSealed,
  feedIndexBytes,
  ownerChunkAddress,
  parseOwnerChunk,
  type Seal,
} from '../../formats/swarm/owner-chunk.ts';
import {
  contentOfUpdate,
  type Feed,
  latestFeedUpdate,
  readOwnerChunk,
} from '../../node/content/owner-chunks.ts';
import type { Services } from '../../node/services.ts';
import {
  BINARY,
  batchHeader,
  notBuilt,
  param,
  query,
  requiredQuery,
  switchHeader,
} from '../http/requests.ts';
import { forReaders, forTenants, type Routes } from '../http/routes.ts';
import type { ServedSocket } from '../http/served-socket.ts';
import { chunkBodyOf } from './data-routes.ts';
import { fetcherFor, sendFile } from './downloads.ts';
import { paymentOf, refuseEncryption, upload } from './uploads.ts';

const ownerParam = (request: FastifyRequest): Buffer => parseHex(param(request, 'owner'), 20, 'owner');
const identifierParam = (request: FastifyRequest): Buffer => parseHex(param(request, 'id'), 32, 'identifier');

export function requireSequence(type: string | undefined): void {
  if (type !== undefined && type.toLowerCase() !== 'sequence')
    throw notBuilt('Feeds of other types than sequence');
}

function feedOf(request: FastifyRequest): Feed {
  requireSequence(query(request, 'type', String));
  return { owner: ownerParam(request), topic: parseHex(param(request, 'topic'), 32, 'topic') };
}

/** Single-owner chunks, and what is built on them: feeds and GSOC. */
export const ownerChunkRoutes: Routes = {
  'POST /soc/:owner/:id': forTenants(async (node, request, reply) => {
    refuseEncryption(request);
    const seal = {
      identifier: identifierParam(request),
      signature: requiredQuery(request, 'sig', (text) => parseHex(text, SIGNATURE_BYTES, 'signature')),
    };
    const [sealedAs, payment] = [ownerChunkAddress(seal.identifier, ownerParam(request)), paymentOf(request)];
    return upload(node, request, reply, {
      kind: 'chunk',
      body: parseChunkBody(await chunkBodyOf(request)),
      payment,
      seal,
      sealedAs,
    });
  }),

  'GET /soc/:owner/:id': forReaders(async (node, request, reply) => {
    const [address, fetch] = [
      ownerChunkAddress(identifierParam(request), ownerParam(request)),
      fetcherFor(node, request),
    ];
    const sealed = await readOwnerChunk(node.services, address, fetch);
    if (!sealed) throw chunkMissing(address, false);
    return sendContent(
      request,
      reply,
      sealed,
      { reference: sealed.chunk.address, root: sealed.chunk },
      fetch,
    );
  }),

  'POST /feeds/:owner/:topic': forTenants((node, request, reply) => {
    refuseEncryption(request);
    const { owner, topic } = feedOf(request);
    const manifest = new ManifestBuilder();
    manifest.add(ROOT_PATH, ZERO_HASH, {
      [META.feedOwner]: hex(owner),
      [META.feedTopic]: hex(topic),
      [META.feedType]: 'Sequence',
    });
    return upload(node, request, reply, {
      kind: 'tree',
      batchId: batchHeader(request),
      build: (save) => manifest.save(save, { encrypt: false }),
    });
  }),

  'GET /feeds/:owner/:topic': forReaders(async (node, request, reply) => {
    const fetch = fetcherFor(node, request);
    const update = await latestFeedUpdate(
      node.services,
      feedOf(request),
      fetch,
      query(request, 'after', wholeNumber(0, 2 ** 48)),
    );
    const content = await contentOfUpdate(update, fetch);
    reply.headers({
      'swarm-feed-index': hex(feedIndexBytes(update.index)),
      'swarm-feed-index-next': hex(feedIndexBytes(update.index + 1)),
      'swarm-feed-resolved-version': content.version,
    });
    return sendContent(request, reply, update, content, fetch);
  }),

  'GET /gsoc/subscribe/:address': {
    audience: 'readers',
    tenants: true,
    reads: true,
    async socket({ services }, request) {
      const address = parseHex(param(request, 'address'), 32, 'address');
      return (socket) => forwardWrites(services, address, socket);
    },
  },
};

function sendContent(
  request: FastifyRequest,
  reply: FastifyReply,
  { signature }: Seal,
  { reference, root }: { reference: Buffer; root: Chunk },
  fetch: FetchChunks,
): Promise<FastifyReply> | FastifyReply {
  reply.headers({ 'swarm-soc-signature': hex(signature), 'cache-control': 'no-cache' });
  // bee-js asks for it in the query.
  if (
    switchHeader(request, 'swarm-only-root-chunk', false) ||
    query(request, 'Swarm-Only-Root-Chunk', parseSwitch)
  )
    return reply.type(BINARY).send(serializeChunkBody(root));
  return sendFile(request, reply, fileUnder(reference, root, fetch), reference);
}

function forwardWrites(
  { messenger: { bus }, hasher }: Services,
  address: Buffer,
  socket: ServedSocket,
): Promise<unknown> {
  return socket.relay(bus.notices(bus.subject(NOTICES.ownerChunk, hex(address))), async (bytes) => {
    const written = attempt(() => parseOwnerChunk(bytes));
    if (written instanceof Refusal) return null;
    const wrapped = at(await hasher.hash([written.body]), 0).address;
    return addressOfSealed({ ...written.seal, wrapped })?.equals(address) ? written.body.payload : null;
  });
}
