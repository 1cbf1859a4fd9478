import { Readable } from 'node:stream';
import type { FastifyReply, FastifyRequest } from 'fastify';
import parseRange from 'range-parser';
import type { ChunkOrder } from '../actors/publisher/upload.ts';
import { at, collect } from '../collections.ts';
import { hex, parseHex } from '../formats/bytes.ts';
import { PAYLOAD_BYTES_MAX, parseChunkBody, SPAN_BYTES, serializeChunkBody } from '../formats/chunk.ts';
import { type FetchChunks, FILE_BYTES_MAX, openFile, type StoredFile } from '../formats/joiner.ts';
import { BEE_STAMP_BYTES } from '../formats/stamp.ts';
import type { SkepNode } from '../node/skep-node.ts';
import { quote, Refusal } from '../refusal.ts';
import {
  BINARY,
  batchHeader,
  bodyOf,
  header,
  referenceParam,
  refuseUnbuiltFeatures,
  switchHeader,
} from './requests.ts';
import type { Routes } from './routes.ts';

export const dataRoutes: Routes = {
  'POST /bytes': async (node, request, reply) => {
    const deferred = isDeferred(request);
    const batchId = batchHeader(request);
    const source = bodyOf(request, FILE_BYTES_MAX, 'a file has at most 1 TiB');
    const reference = await node.publish({ kind: 'file', source, batchId, deferred });
    return reply.code(201).send({ reference: hex(reference) });
  },

  'GET /bytes/:reference': async (node, request, reply) =>
    sendFile(await openFile(referenceParam(request), fetcherFor(node, request)), request, reply),

  'POST /chunks': async (node, request, reply) => {
    const deferred = isDeferred(request);
    const payment = paymentOf(request);
    const limit = 'a chunk is an 8-byte span and up to 4,096 bytes. Send files to /bytes';
    const body = parseChunkBody(
      Buffer.concat(await collect(bodyOf(request, SPAN_BYTES + PAYLOAD_BYTES_MAX, limit))),
    );
    const reference = await node.publish({ kind: 'chunk', body, payment, deferred });
    return reply.code(201).send({ reference: hex(reference) });
  },

  'GET /chunks/:reference': async (node, request, reply) => {
    const chunks = await fetcherFor(node, request)([referenceParam(request)]);
    return reply.type(BINARY).send(serializeChunkBody(at(chunks, 0)));
  },
};

function isDeferred(request: FastifyRequest): boolean {
  refuseUnbuiltFeatures(request);
  return switchHeader(request, 'swarm-deferred-upload', false);
}

function paymentOf(request: FastifyRequest): ChunkOrder['payment'] {
  const stamp = header(request, 'swarm-postage-stamp');
  if (stamp === undefined) return { batchId: batchHeader(request) };
  return { stamp: parseHex(stamp, BEE_STAMP_BYTES, 'stamp in swarm-postage-stamp') };
}

function fetcherFor({ parts }: SkepNode, request: FastifyRequest): FetchChunks {
  refuseUnbuiltFeatures(request);
  const cache = switchHeader(request, 'swarm-cache', true);
  return (addresses) => parts.retriever.fetch(addresses, { cache });
}

async function sendFile(
  file: StoredFile,
  request: FastifyRequest,
  reply: FastifyReply,
): Promise<FastifyReply> {
  const range = rangeOf(request, reply, file.size);
  const { start, end } = range ?? { start: 0, end: file.size };
  const pieces = file.read(start, end);
  // Once the status is out, a failure can only cut the connection. So the first piece is read before.
  const first = await pieces.next();
  if (range) reply.code(206).header('content-range', `bytes ${start}-${end - 1}/${file.size}`);
  reply.type(BINARY).headers({ 'content-length': end - start, 'accept-ranges': 'bytes' });
  if (request.method === 'HEAD' || first.done || first.value.length === end - start) {
    await pieces.return(undefined);
    return reply.send(request.method === 'HEAD' ? undefined : first.value);
  }
  const body = Readable.from(pieces, { objectMode: false });
  body.unshift(first.value);
  return reply.send(body);
}

/** Null for the whole file, which HTTP also allows in answer to several ranges or an unknown unit. */
function rangeOf(
  request: FastifyRequest,
  reply: FastifyReply,
  size: number,
): { start: number; end: number } | null {
  const text = header(request, 'range');
  if (text === undefined || /^(?!bytes=)\w+=/i.test(text)) return null;
  const specs = /^bytes=(.*)$/i.exec(text)?.[1]?.split(',') ?? [''];
  if (!specs.every((spec) => /^\s*(\d+-\d*|-\d+)\s*$/.test(spec))) {
    throw new Refusal(
      'malformed',
      `Invalid header range ${quote(text)}: give it as bytes=0-499, bytes=500- or bytes=-500.`,
    );
  }
  // A suffix longer than the file means all of it, which the parser would refuse.
  const clamped = specs.map((spec) =>
    spec.trim().replace(/^-(\d+)/, (_, length) => `-${Math.min(Number(length), size)}`),
  );
  const ranges = parseRange(size, `bytes=${clamped.join(',')}`, { combine: true });
  if (typeof ranges === 'number') {
    reply.header('content-range', `bytes */${size}`);
    throw new Refusal(
      'range_not_satisfiable',
      `The range ${quote(text)} lies outside the file, which has ${size} bytes.`,
    );
  }
  return ranges.length === 1 ? { start: at(ranges, 0).start, end: at(ranges, 0).end + 1 } : null;
}
