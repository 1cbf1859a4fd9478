import { randomBytes } from 'node:crypto';
import { Readable } from 'node:stream';
import type { FastifyRequest } from 'fastify';
import { hex } from '../../base/bytes.ts';
import { collect, mapAhead } from '../../base/collections.ts';
import { isRefusal, Refusal } from '../../base/refusal.ts';
import { parseJson } from '../../base/text/json-shape.ts';
import { wholeNumber } from '../../base/text/units.ts';
import { LISTED_MAX, TAGS } from '../../cluster/protocol/endpoints.ts';
import { readObject } from '../../formats/ethereum/ethereum-json.ts';
import { addressIn, parseReference } from '../../formats/swarm/chunk.ts';
import { PIN_BATCH } from '../../formats/swarm/stamp.ts';
import {
  checkPin,
  isPinned,
  isRetrievable,
  pin,
  pinsFrom,
  restamp,
  unpin,
} from '../../node/content/stewardship.ts';
import { findTag, listTags, reportOf } from '../../node/content/tags.ts';
import { batchHeader, numberParam, query, referenceParam, textBodyOf } from '../http/requests.ts';
import type { Routes } from '../http/routes.ts';
import { forTenants } from '../http/routes.ts';
import { levelHeader } from './redundancy.ts';

const OK = { code: 200, message: 'OK' };
const uidParam = (request: FastifyRequest): number => numberParam(request, 'uid', Number.MAX_SAFE_INTEGER);

function notPinned(reference: Buffer): Refusal {
  return new Refusal('not_found', `${hex(addressIn(reference))} is not pinned. See /pins.`);
}

/**
 * Pins, tags and stewardship. All of them are the cluster's, whichever node is asked.
 * Stored content has its own redundancy level, so one that a request names is only checked.
 */
export const keepingRoutes: Routes = {
  'POST /pins/:reference': async (node, request, reply) => {
    levelHeader(request);
    const reference = referenceParam(request);
    if (await isPinned(node.services, reference)) return OK;
    await pin(node, reference);
    return reply.code(201).send({ code: 201, message: 'Created' });
  },

  /** Unpinning can be repeated, so what has no pin gets a 200 too, which says so. */
  'DELETE /pins/:reference': async ({ services }, request) => {
    const reference = referenceParam(request);
    if (!(await isPinned(services, reference))) return { ...OK, wasPinned: false };
    // The pin goes because its owner asks for that, and the `Unpinned` event is durable before the answer.
    await unpin(services, reference);
    return { ...OK, wasPinned: true };
  },

  'GET /pins/:reference': async ({ services }, request) => {
    const reference = referenceParam(request);
    if (!(await isPinned(services, reference))) throw notPinned(reference);
    return { reference: hex(reference) };
  },

  'GET /pins': async ({ services }, _request, reply) => {
    const pins = pinsFrom(services);
    const first = await pins.next();
    async function* json(): AsyncGenerator<string> {
      yield `{"references":[${first.done ? '' : `"${hex(first.value.reference)}"`}`;
      for await (const { reference } of pins) yield `,"${hex(reference)}"`;
      yield ']}';
    }
    return reply.type('application/json').send(Readable.from(json(), { objectMode: false }));
  },

  /** One line of JSON for each pin, as in Bee. */
  'GET /pins/check': async ({ services }, request, reply) => {
    const only = query(request, 'ref', parseReference);
    if (only && !(await isPinned(services, only))) throw notPinned(only);
    async function* lines(): AsyncGenerator<string> {
      for await (const { reference, uploadId } of pinsFrom(services, only && addressIn(only))) {
        yield `${JSON.stringify({ reference: hex(reference), ...(await checkPin(services, uploadId)) })}\n`;
        if (only) return;
      }
    }
    return reply.type('application/json').send(Readable.from(lines(), { objectMode: false }));
  },

  'POST /tags': async ({ services }, _request, reply) => {
    const { uid } = await services.issuers.ask(PIN_BATCH, TAGS.create, {});
    return reply.code(201).send(await reportOf(services, await findTag(services, uid)));
  },

  'GET /tags': async ({ services }, request) => {
    const tags = await listTags(
      services,
      query(request, 'offset', wholeNumber(0, 2 ** 31)) ?? 0,
      query(request, 'limit', wholeNumber(1, LISTED_MAX)) ?? 100,
    );
    return { tags: await collect(mapAhead(tags, 8, (tag) => reportOf(services, tag))) };
  },

  'GET /tags/:uid': async ({ services }, request) =>
    reportOf(services, await findTag(services, uidParam(request))),

  /** As in Bee, it can be repeated. */
  'DELETE /tags/:uid': async ({ services }, request, reply) => {
    await services.issuers
      .ask(PIN_BATCH, TAGS.delete, { uid: uidParam(request) })
      .catch((error) => isRefusal(error, 'not_found') || Promise.reject(error));
    return reply.code(204).send();
  },

  /** Bee calls the field `address`, and bee-js `reference`. */
  'PATCH /tags/:uid': async ({ services }, request) => {
    const body = readObject(parseJson((await textBodyOf(request, 64)) || '{}', 'The body'), 'body');
    const given = body.address ?? body.reference;
    const reference = typeof given === 'string' && given ? addressIn(parseReference(given)) : null;
    await services.issuers.ask(PIN_BATCH, TAGS.advance, {
      uid: uidParam(request),
      id: randomBytes(8),
      split: 0,
      seen: 0,
      unsynced: null,
      reference,
    });
    return OK;
  },

  'GET /stewardship/:reference': forTenants(async ({ services }, request) => {
    levelHeader(request);
    return { isRetrievable: await isRetrievable(services, referenceParam(request)) };
  }),

  'PUT /stewardship/:reference': async (node, request) => {
    levelHeader(request);
    await restamp(node, referenceParam(request), batchHeader(request));
    return OK;
  },
};
