import type { FastifyRequest } from 'fastify';
import { hex0x, parseHex } from '../../base/bytes.ts';
import { wholeNumber } from '../../base/text/units.ts';
import { decodeJson } from '../../codec/codec.ts';
import { struct } from '../../codec/composite.ts';
import { erasureReason } from '../../events/stamps.ts';
import { parseUserKey } from '../../formats/keys/key-types.ts';
import { PARTITIONS_MAX, streamId } from '../../formats/streams/message.ts';
import { listPermissions, listStreams, streamReportOf } from '../../node/content/stream-reports.ts';
import { eraseMessages } from '../../node/erasure/messages.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import type { StreamPart } from '../../projections/messages/rows.ts';
import { provenTerms, stateEvidence } from '../../proofs/witnessed-head.ts';
import { resolveStreamId } from '../../rules/ledger/streams/commands.ts';
import { readersDigestOf } from '../../rules/ledger/streams/readers.ts';
import { streamNotFound } from '../../rules/ledger/streams/registry.ts';
import { isOperator, operatorOnly, tenantOf } from '../http/access.ts';
import { query, requiredQuery } from '../http/requests.ts';
import { forAnyone, forTenants, type Routes } from '../http/routes.ts';
import { bodyAs, requireKnownQuery } from '../vaults/requests.ts';

const PAGE_ITEMS_MAX = 200;

/** A bare name is one of the wallet's, or of a tenant's own account. */
export function streamQuery({ services }: SkepNode, request: FastifyRequest): string {
  return requiredQuery(request, 'stream', (text) =>
    decodeJson(
      streamId,
      resolveStreamId(text, tenantOf(request)?.account ?? services.wallet.address),
      'stream',
    ),
  );
}

export function partQuery(node: SkepNode, request: FastifyRequest): StreamPart {
  return {
    streamId: streamQuery(node, request),
    partition: query(request, 'partition', wholeNumber(0, PARTITIONS_MAX - 1)) ?? 0,
  };
}

function isOwn(request: FastifyRequest, id: string): boolean {
  const tenant = tenantOf(request);
  return !tenant || id.startsWith(`${hex0x(tenant.account)}/`);
}

/** The operator does, and so does the tenant whose account owns the stream. */
export function speaksForOwner(request: FastifyRequest, id: string): boolean {
  return tenantOf(request) ? isOwn(request, id) : isOperator(request);
}

const fromQuery = (request: FastifyRequest): number => query(request, 'from', wholeNumber(0)) ?? 0;

/** The registry. It is changed by commands, and whoever knows a stream's id may read its settings. */
export const streamRoutes: Routes = {
  'GET /skep/streams': forTenants(async (node, request) => {
    await node.freshenLedger();
    const { items, next } = await listStreams(node.services.ledger, fromQuery(request), PAGE_ITEMS_MAX);
    return { streams: items.filter(({ streamId: id }) => isOwn(request, id)), next };
  }),

  'GET /skep/streams/settings': forAnyone(async (node, request) => {
    const id = streamQuery(node, request);
    await node.freshenLedger();
    return (await streamReportOf(node.services.ledger, id)) ?? Promise.reject(streamNotFound(id));
  }),

  'GET /skep/streams/permissions': forTenants(async (node, request) => {
    if (!isOwn(request, streamQuery(node, request))) throw operatorOnly("The list of another's permissions");
    await node.freshenLedger();
    const { items, next } = await listPermissions(
      node.services.ledger,
      streamQuery(node, request),
      fromQuery(request),
      PAGE_ITEMS_MAX,
    );
    return { permissions: items, next };
  }),

  'GET /skep/streams/proof': forAnyone(async (node, request) => {
    const question = {
      streamId: streamQuery(node, request),
      userKey: requiredQuery(request, 'user', parseUserKey),
      signer: requiredQuery(request, 'signer', (text) => parseHex(text, 20, 'address')),
      ledgerIndex: requiredQuery(request, 'at', wholeNumber(0)),
    };
    const evidence = await node.checkpoints.evidence(async (state) => {
      const { stream } = await provenTerms(state, question);
      if (stream?.encrypted) await readersDigestOf(state, stream.streamId);
    });
    return stateEvidence.toJson(evidence);
  }),

  'POST /skep/streams/erase': forTenants(async (node, request) => {
    requireKnownQuery(request, 'stream', 'partition', 'position', 'through');
    const [part, from] = [
      partQuery(node, request),
      requiredQuery(request, 'position', wholeNumber(0, 2 ** 48)),
    ];
    if (!isOwn(request, part.streamId)) throw operatorOnly("Erasing another's messages");
    const through = query(request, 'through', wholeNumber(0, 2 ** 48)) ?? from;
    const { reason } = await bodyAs(request, struct({ reason: erasureReason }));
    // An erasure may take longer than a connection may otherwise be idle.
    request.raw.socket.setTimeout(0);
    return eraseMessages(node.services, { ...part, from, to: through + 1, reason });
  }),
};
