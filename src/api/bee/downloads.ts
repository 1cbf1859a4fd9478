import { Readable } from 'node:stream';
import type { FastifyReply, FastifyRequest } from 'fastify';
import parseRange from 'range-parser';
import { hex } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import { quote, Refusal } from '../../base/refusal.ts';
import { addressIn } from '../../formats/swarm/chunk.ts';
import type { FetchChunks, ReadableFile } from '../../formats/swarm/joiner.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import type { ByteRange } from '../../proofs/file-range.ts';
import { reuseReadBuffer } from '../../storage/read-buffers.ts';
import { beginLargeAnswer } from '../http/large-answers.ts';
import { BINARY, header } from '../http/requests.ts';
import { readOptionsOf } from './redundancy.ts';

const SMALL_BYTES_MAX = 64 * 1024;
/** Downloads read less far ahead as there are more of them. */
const BYTES_AHEAD_IN_ALL = 8 * 1024 * 1024;

export function fetcherFor({ services }: SkepNode, request: FastifyRequest): FetchChunks {
  return services.rebuilder.fetcher(readOptionsOf(request));
}

/** With ranges and conditions. Content never changes under its reference, so that is its ETag. */
export async function sendFile(
  request: FastifyRequest,
  reply: FastifyReply,
  file: ReadableFile,
  reference: Buffer,
  type = BINARY,
): Promise<FastifyReply> {
  const etag = `"${hex(addressIn(reference))}"`;
  const names = (condition: string): boolean =>
    condition.split(',').some((tag) => ['*', etag].includes(tag.trim().replace(/^W\//, '')));
  reply.header('etag', etag);
  // Content has no date, so Bee gives the time of the request. Conditions go by the ETag alone.
  if (!reply.hasHeader('last-modified')) reply.header('last-modified', new Date().toUTCString());
  if (!names(header(request, 'if-match') ?? '*'))
    throw new Refusal(
      'precondition_failed',
      `The content has the ETag ${etag}, which If-Match does not name.`,
    );
  if (names(header(request, 'if-none-match') ?? '')) return reply.code(304).send();

  const range = (header(request, 'if-range') ?? etag) === etag ? rangeOf(request, reply, file.size) : null;
  const { start, end } = range ?? { start: 0, end: file.size };
  const rivals = end - start > SMALL_BYTES_MAX ? beginLargeAnswer(reply) : 1;
  const pieces = file.read(
    start,
    end,
    Math.max(SMALL_BYTES_MAX, request.method === 'HEAD' ? 0 : BYTES_AHEAD_IN_ALL / rivals),
  );
  // Once the status is out, a failure can only cut the connection. So the first piece is read before.
  const first = await pieces.next();
  if (range) reply.code(206).header('content-range', `bytes ${start}-${end - 1}/${file.size}`);
  reply.headers({ 'content-type': type, 'content-length': end - start, 'accept-ranges': 'bytes' });
  if (request.method === 'HEAD' || first.done || first.value.length === end - start) {
    await pieces.return(undefined);
    return reply.send(request.method === 'HEAD' ? undefined : first.value);
  }
  const unsentBytes = (): number => body.readableLength + reply.raw.writableLength;
  const body: Readable = Readable.from(reusedOnceSent(pieces, unsentBytes), { objectMode: false });
  body.unshift(first.value);
  return reply.send(body);
}

/** Each piece comes from a read of its own, whose memory is free once the socket has taken its last byte. */
async function* reusedOnceSent(
  pieces: AsyncIterable<Buffer>,
  unsentBytes: () => number,
): AsyncGenerator<Buffer> {
  const waiting: Buffer[] = [];
  let waitingBytes = 0;
  for await (const piece of pieces) {
    while (waiting[0] && waitingBytes - waiting[0].length >= unsentBytes()) {
      waitingBytes -= waiting[0].length;
      reuseReadBuffer(waiting.shift() as Buffer);
    }
    waiting.push(piece);
    waitingBytes += piece.length;
    yield piece;
  }
}

/** Null for the whole file, which HTTP also allows in answer to several ranges or an unknown unit. */
function rangeOf(request: FastifyRequest, reply: FastifyReply, size: number): ByteRange | null {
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
