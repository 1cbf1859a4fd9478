import type { FastifyRequest } from 'fastify';
import { logPage, manifest } from '../../audit/manifest.ts';
import { EMPTY, hex, parseHex } from '../../base/bytes.ts';
import { collect } from '../../base/collections.ts';
import { isRefusal } from '../../base/refusal.ts';
import { parseSwitch, wholeNumber } from '../../base/text/units.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import type { Json } from '../../codec/codec.ts';
import { decode, encode } from '../../codec/codec.ts';
import { writeRlp } from '../../codec/rlp.ts';
import { addresses } from '../../events/stamps.ts';
import { ADDRESS_BYTES } from '../../formats/swarm/chunk.ts';
import { answerFor, CHUNKS_PER_READ_MAX, chunkAnswers } from '../../formats/swarm/chunk-answers.ts';
import { manifestOf, PAGE_MESSAGES_MAX, readLogPage } from '../../node/evidence/log-access.ts';
import { membersOf, statusOf } from '../../node/monitoring/status.ts';
import { entryToJson } from '../../projections/read-entries.ts';
import { possession } from '../../proofs/member-reports.ts';
import { beginLargeAnswer } from '../http/large-answers.ts';
import { BINARY, bodyOf, header, param, query, requiredQuery } from '../http/requests.ts';
import type { Routes } from '../http/routes.ts';
import { forReaders, reading } from '../http/routes.ts';

const CHUNKS_PAGE_MAX = 10_000;

const parseOverlay = (text: string): Buffer => parseHex(text, 32, 'overlay address');
const parseChallenge = (text: string): Buffer => parseHex(text, 32, 'challenge');

export const skepRoutes: Routes = {
  'GET /skep/status': (node) => statusOf(node),

  'GET /skep/logs': async ({ services }, request) =>
    manifest.toJson(await manifestOf(services, query(request, 'challenge', parseChallenge))),

  'GET /skep/logs/:log/entries': async ({ services }, request, reply) => {
    const from = query(request, 'from', wholeNumber(0)) ?? 0;
    const limit = query(request, 'limit', wholeNumber(1, PAGE_MESSAGES_MAX)) ?? PAGE_MESSAGES_MAX;
    const isDecoded = query(request, 'decode', parseSwitch);
    beginLargeAnswer(reply, 8);
    const { messages, end } = await readLogPage(services, param(request, 'log'), from, limit);
    if (header(request, 'accept') === BINARY) return reply.type(BINARY).send(encode(logPage, messages));
    const entries = messages.map(({ position, receivedAt, bytes }) => ({
      position,
      receivedAt,
      bytes: bytes?.toString('base64') ?? null,
      ...(isDecoded && bytes ? decoded(bytes) : {}),
    }));
    return { entries, next: from + entries.length, end };
  },

  'GET /skep/chunks': async ({ services: { localstore } }, request) => {
    const from = query(request, 'from', (text) => parseHex(text, 32, 'address')) ?? EMPTY;
    const limit = query(request, 'limit', wholeNumber(1, CHUNKS_PAGE_MAX)) ?? 1000;
    const listed = await localstore.addresses('retrieval', from, limit + 1);
    const [next] = listed.splice(limit);
    const locations = await localstore.locate(listed);
    const chunks = listed.flatMap((address, index) => {
      const location = locations[index];
      if (!location) return [];
      return {
        address: hex(address),
        state: location.slot === null ? 'lost' : location.cached ? 'cache' : 'reserve',
      };
    });
    return { chunks, next: next ? hex(next) : null };
  },

  /** The body is addresses, one after the other. It changes nothing, but is too long for a GET. */
  'POST /skep/chunks/read': forReaders(async ({ services }, request, reply) => {
    const member = query(request, 'member', parseOverlay);
    const find = query(request, 'partial', parseSwitch) ? 'findEach' : 'find';
    const wanted = await addressesInBody(request);
    beginLargeAnswer(reply, Math.ceil(wanted.length / 128));
    const reads = member
      ? await services.retriever.readFrom(member, wanted)
      : await services.retriever[find](wanted, { cache: false });
    return reply.type('application/octet-stream').send(encode(chunkAnswers, reads.map(answerFor)));
  }),

  'POST /skep/chunks/possession': reading(async ({ services: { peers } }, request) => {
    const [member, challenge] = [
      requiredQuery(request, 'member', parseOverlay),
      requiredQuery(request, 'challenge', parseChallenge),
    ];
    return possession.toJson(
      await peers.ask(member, VALIDATOR.possession, { challenge, addresses: await addressesInBody(request) }),
    );
  }),

  'GET /skep/members': async (node) => {
    await node.freshenLedger();
    return { members: membersOf(node.services) };
  },
};

async function addressesInBody(request: FastifyRequest): Promise<Buffer[]> {
  const pieces = bodyOf(
    request,
    CHUNKS_PER_READ_MAX * ADDRESS_BYTES,
    `ask for at most ${CHUNKS_PER_READ_MAX} chunks`,
  );
  return decode(addresses, writeRlp(Buffer.concat(await collect(pieces))), 'body');
}

function decoded(bytes: Buffer): { entry: Json } | { problem: string } {
  try {
    return { entry: entryToJson(bytes) };
  } catch (error) {
    if (!isRefusal(error)) throw error;
    return { problem: error.message };
  }
}
