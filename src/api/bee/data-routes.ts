import type { FastifyRequest } from 'fastify';
import { at, collect } from '../../base/collections.ts';
import { isRefusal, orThrow, Refusal } from '../../base/refusal.ts';
import {
  addressIn,
  PAYLOAD_BYTES_MAX,
  parseChunkBody,
  SPAN_BYTES,
  serializeChunkBody,
} from '../../formats/swarm/chunk.ts';
import { openFile } from '../../formats/swarm/joiner.ts';
import {
  addressOfSealed,
  parseOwnerChunk,
  SEAL_BYTES,
  serializeOwnerChunk,
} from '../../formats/swarm/owner-chunk.ts';
import { BEE_STAMP_BYTES } from '../../formats/swarm/stamp.ts';
import { readOwnerChunk } from '../../node/content/owner-chunks.ts';
import { issuableBatch } from '../../rules/stamps/postage.ts';
import {
  BINARY,
  batchHeader,
  bodyOf,
  header,
  notBuilt,
  referenceParam,
  refuseUnbuiltFeatures,
  switchHeader,
} from '../http/requests.ts';
import { forReaders, forTenants, type Routes } from '../http/routes.ts';
import { fetcherFor, sendFile } from './downloads.ts';
import { fileBodyOf, isEncrypted, paymentOf, refuseEncryption, tagOf, upload } from './uploads.ts';

const CHUNK_BYTES_MAX = SPAN_BYTES + PAYLOAD_BYTES_MAX;
const STREAMED_CHUNKS_UNDER_WAY = 32;
const ACKNOWLEDGEMENT = Buffer.of(0);

export const dataRoutes: Routes = {
  'POST /bytes': forTenants((node, request, reply) =>
    upload(node, request, reply, {
      kind: 'file',
      batchId: batchHeader(request),
      source: fileBodyOf(request),
      encrypt: isEncrypted(request),
    }),
  ),

  'GET /bytes/:reference': forReaders(async (node, request, reply) => {
    const reference = referenceParam(request);
    return sendFile(request, reply, await openFile(reference, fetcherFor(node, request)), reference);
  }),

  'POST /chunks': forTenants(async (node, request, reply) => {
    refuseEncryption(request);
    const payment = paymentOf(request);
    const bytes = await chunkBodyOf(request, SEAL_BYTES);
    // As in Bee, only what is too long for an ordinary chunk is taken for a single-owner one.
    const sealed = bytes.length > CHUNK_BYTES_MAX ? parseOwnerChunk(bytes) : null;
    if (
      sealed &&
      !addressOfSealed({
        ...sealed.seal,
        wrapped: at(await node.services.hasher.hash([sealed.body]), 0).address,
      })
    )
      throw chunkTooLarge();
    return upload(node, request, reply, {
      kind: 'chunk',
      payment,
      ...(sealed ?? { body: parseChunkBody(bytes) }),
    });
  }),

  'GET /chunks/:reference': forReaders(async (node, request, reply) => {
    const [address, fetch] = [addressIn(referenceParam(request)), fetcherFor(node, request)];
    const bytes = await fetch([address], 'root').then(
      (chunks) => serializeChunkBody(at(chunks, 0)),
      async (error) => {
        const sealed = isRefusal(error, 'not_found')
          ? await readOwnerChunk(node.services, address, fetch)
          : null;
        return sealed ? serializeOwnerChunk(sealed, sealed.chunk) : Promise.reject(error);
      },
    );
    return reply.type(BINARY).send(bytes);
  }),

  /** Without a batch in the header, each frame begins with its stamp. */
  'GET /chunks/stream': {
    async socket(node, request) {
      refuseEncryption(request);
      refuseUnbuiltFeatures(request);
      if (switchHeader(request, 'swarm-pin', false)) throw notBuilt('Pins of streamed chunks', 'swarm-pin');
      const batchId = header(request, 'swarm-postage-batch-id') === undefined ? null : batchHeader(request);
      // The client should hear now, with a status, what would refuse every frame.
      if (node.obstacle) throw node.obstacle;
      if (batchId) {
        await node.freshenLedger();
        const { ledger } = node.services;
        orThrow(issuableBatch(batchId, await ledger.batch(batchId), ledger.cluster.wallet));
      }
      const tag = await tagOf(node, request);
      const store = async (frame: Buffer): Promise<unknown> => {
        const payment = batchId ? { batchId } : { stamp: frame.subarray(0, BEE_STAMP_BYTES) };
        return node.publish({
          kind: 'chunk',
          body: parseChunkBody(frame.subarray(batchId ? 0 : BEE_STAMP_BYTES)),
          payment,
          tag,
          deferred: tag !== undefined,
        });
      };
      return (socket) =>
        socket.answerInOrder(STREAMED_CHUNKS_UNDER_WAY, (frame) => store(frame).then(() => ACKNOWLEDGEMENT));
    },
  },
};

const CHUNK_LIMIT = 'a chunk is an 8-byte span and up to 4,096 bytes. Send files to /bytes';

function chunkTooLarge(): Refusal {
  return new Refusal('too_large', `The body is too large: ${CHUNK_LIMIT}.`);
}

export async function chunkBodyOf(request: FastifyRequest, moreBytes = 0): Promise<Buffer> {
  return Buffer.concat(await collect(bodyOf(request, CHUNK_BYTES_MAX + moreBytes, CHUNK_LIMIT)));
}
