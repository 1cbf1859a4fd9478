import type { FastifyRequest } from 'fastify';
import { at, collect } from '../../base/collections.ts';
import { isRefusal, Refusal } from '../../base/refusal.ts';
import { canFetch } from '../../formats/swarm/access/reading.ts';
import {
  addressIn,
  PAYLOAD_BYTES_MAX,
  parseChunkBody,
  SPAN_BYTES,
  serializeChunkBody,
} from '../../formats/swarm/chunk.ts';
import { type FetchChunks, openFile } from '../../formats/swarm/joiner.ts';
import {
  addressOfSealed,
  parseOwnerChunk,
  SEAL_BYTES,
  serializeOwnerChunk,
} from '../../formats/swarm/owner-chunk.ts';
import { BEE_STAMP_BYTES } from '../../formats/swarm/stamp.ts';
import { readOwnerChunk } from '../../node/content/owner-chunks.ts';
import type { Services } from '../../node/services.ts';
import {
  BINARY,
  batchHeader,
  bodyOf,
  header,
  notBuilt,
  referenceParam,
  refuseAccessControl,
  switchHeader,
} from '../http/requests.ts';
import { forReaders, forTenants, type Routes } from '../http/routes.ts';
import { fetcherFor, sendFile } from './downloads.ts';
import { readContent } from './protected-reads.ts';
import { requireIssuable, tagOf } from './upload-terms.ts';
import { fileBodyOf, isEncrypted, paymentOf, refuseEncryption, upload } from './uploads.ts';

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

  'GET /bytes/:reference': forReaders((node, request, reply) => {
    const [given, fetch] = [referenceParam(request), fetcherFor(node, request)];
    return readContent(node, request, reply, { given, fetch }, async ({ reference, etagOf }) =>
      sendFile(request, reply, await openFile(reference, fetch), etagOf(reference)),
    );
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

  'GET /chunks/:reference': forReaders((node, request, reply) => {
    const [given, fetch] = [referenceParam(request), fetcherFor(node, request)];
    const isStored = async (address: Buffer): Promise<boolean> =>
      (await canFetch(address, fetch)) || (await readOwnerChunk(node.services, address, fetch)) !== null;
    return readContent(node, request, reply, { given, fetch, isStored }, async ({ reference }) => {
      const bytes = await chunkAt(node.services, addressIn(reference), fetch);
      return reply.type(BINARY).send(bytes);
    });
  }),

  /** Without a batch in the header, each frame begins with its stamp. */
  'GET /chunks/stream': {
    async socket(node, request) {
      refuseEncryption(request);
      refuseAccessControl(request);
      if (switchHeader(request, 'swarm-pin', false)) throw notBuilt('Pins of streamed chunks', 'swarm-pin');
      const batchId = header(request, 'swarm-postage-batch-id') === undefined ? null : batchHeader(request);
      // The client should hear now, with a status, what would refuse every frame.
      if (node.obstacle) throw node.obstacle;
      if (batchId) await requireIssuable(node, batchId);
      const tag = await tagOf(node, request);
      const store = async (frame: Buffer): Promise<void> => {
        const payment = batchId ? { batchId } : { stamp: frame.subarray(0, BEE_STAMP_BYTES) };
        const body = parseChunkBody(frame.subarray(batchId ? 0 : BEE_STAMP_BYTES));
        await node.publish({ kind: 'chunk', body, payment, tag, deferred: tag !== undefined });
        node.postOffice.announce(body);
      };
      return (socket) =>
        socket.answerInOrder(STREAMED_CHUNKS_UNDER_WAY, (frame) => store(frame).then(() => ACKNOWLEDGEMENT));
    },
  },
};

/** The chunk at an address as it was uploaded, whether that is its hash or a single owner's. */
function chunkAt(services: Services, address: Buffer, fetch: FetchChunks): Promise<Buffer> {
  return fetch([address], 'root').then(
    (chunks) => serializeChunkBody(at(chunks, 0)),
    async (error) => {
      const sealed = isRefusal(error, 'not_found') ? await readOwnerChunk(services, address, fetch) : null;
      return sealed ? serializeOwnerChunk(sealed, sealed.chunk) : Promise.reject(error);
    },
  );
}

const CHUNK_LIMIT = 'a chunk is an 8-byte span and up to 4,096 bytes. Send files to /bytes';

function chunkTooLarge(): Refusal {
  return new Refusal('too_large', `The body is too large: ${CHUNK_LIMIT}.`);
}

export async function chunkBodyOf(request: FastifyRequest, moreBytes = 0): Promise<Buffer> {
  return Buffer.concat(await collect(bodyOf(request, CHUNK_BYTES_MAX + moreBytes, CHUNK_LIMIT)));
}
