import type { FastifyRequest } from 'fastify';
import { parseHex } from '../../base/bytes.ts';
import { wholeNumber } from '../../base/text/units.ts';
import { decodeJson } from '../../codec/codec.ts';
import { parseUserKey } from '../../formats/keys/key-types.ts';
import { PARTITIONS_MAX, streamId } from '../../formats/streams/message.ts';
import { listPermissions, listStreams, streamReportOf } from '../../node/content/stream-reports.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import type { StreamPart } from '../../projections/messages/rows.ts';
import { provenTerms, stateEvidence } from '../../proofs/witnessed-head.ts';
import { streamNotFound } from '../../rules/ledger/registry.ts';
import { resolveStreamId } from '../../rules/ledger/streams.ts';
import { query, requiredQuery } from '../http/requests.ts';
import { forAnyone, type Routes } from '../http/routes.ts';

const PAGE_ITEMS_MAX = 200;

/** A bare name is one of the wallet's. */
function streamQuery({ services }: SkepNode, request: FastifyRequest): string {
  return requiredQuery(request, 'stream', (text) =>
    decodeJson(streamId, resolveStreamId(text, services.wallet.address), 'stream'),
  );
}

export function partQuery(node: SkepNode, request: FastifyRequest): StreamPart {
  return {
    streamId: streamQuery(node, request),
    partition: query(request, 'partition', wholeNumber(0, PARTITIONS_MAX - 1)) ?? 0,
  };
}

const fromQuery = (request: FastifyRequest): number => query(request, 'from', wholeNumber(0)) ?? 0;

/** The registry. It is changed by commands, and whoever knows a stream's id may read its settings. */
export const streamRoutes: Routes = {
  'GET /skep/streams': async (node, request) => {
    await node.freshenLedger();
    const { items, next } = await listStreams(node.services.ledger, fromQuery(request), PAGE_ITEMS_MAX);
    return { streams: items, next };
  },

  'GET /skep/streams/settings': forAnyone(async (node, request) => {
    const id = streamQuery(node, request);
    await node.freshenLedger();
    return (await streamReportOf(node.services.ledger, id)) ?? Promise.reject(streamNotFound(id));
  }),

  'GET /skep/streams/permissions': async (node, request) => {
    await node.freshenLedger();
    const { items, next } = await listPermissions(
      node.services.ledger,
      streamQuery(node, request),
      fromQuery(request),
      PAGE_ITEMS_MAX,
    );
    return { permissions: items, next };
  },

  'GET /skep/streams/proof': forAnyone(async (node, request) => {
    const question = {
      streamId: streamQuery(node, request),
      userKey: requiredQuery(request, 'user', parseUserKey),
      signer: requiredQuery(request, 'signer', (text) => parseHex(text, 20, 'address')),
      ledgerIndex: requiredQuery(request, 'at', wholeNumber(0)),
    };
    return stateEvidence.toJson(await node.checkpoints.evidence((state) => provenTerms(state, question)));
  }),
};
