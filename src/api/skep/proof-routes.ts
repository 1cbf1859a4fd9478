import type { FastifyRequest } from 'fastify';
import { hex, hex0x } from '../../base/bytes.ts';
import { Refusal } from '../../base/refusal.ts';
import { choice, parseByteRange, parseSwitch, wholeNumber } from '../../base/text/units.ts';
import type { ClusterInfo } from '../../client/session.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import type { Json } from '../../codec/codec.ts';
import { decodeJson } from '../../codec/codec.ts';
import { CONTRACT_NAMES } from '../../formats/ethereum/contracts.ts';
import { readList, readSlot } from '../../formats/ethereum/ethereum-json.ts';
import { addressIn } from '../../formats/swarm/chunk.ts';
import { LEDGER, logName } from '../../log/names.ts';
import { askAboutLog } from '../../node/evidence/checkpoints.ts';
import type { IssuedReceipt, ReceiptRequest } from '../../node/evidence/event-proof.ts';
import { fileReceipt, messageErasureReceipt, messageReceipt } from '../../node/evidence/receipts.ts';
import { erasureReceipt } from '../../node/evidence/vault-receipts.ts';
import type { Services } from '../../node/services.ts';
import { receiptToJson } from '../../proofs/receipt-format.ts';
import { stateEvidence } from '../../proofs/witnessed-head.ts';
import type { Tenant } from '../../rules/ledger/vaults/directory.ts';
import { operatorOnly, tenantOf } from '../http/access.ts';
import { param, query, referenceParam, requiredQuery } from '../http/requests.ts';
import { forAnyone, forTenants, type Routes } from '../http/routes.ts';
import { readerCheck } from './message-routes.ts';
import { partQuery, speaksForOwner } from './stream-routes.ts';

const SLOTS_PROVED_MAX = 64;

/** Checkpoints, receipts, and proofs about the logs' trees. */
export const proofRoutes: Routes = {
  'GET /skep/info': forAnyone(
    ({ services: { ledger, messenger }, config: { redundancyLevel } }, request): ClusterInfo => ({
      genesis: hex(ledger.genesis),
      wallet: hex0x(ledger.cluster.wallet),
      time: messenger.bus.clock.now(),
      ...(redundancyLevel > 0 && { redundancyLevel }),
      ...identityOf(tenantOf(request)),
    }),
  ),

  /** The head as it is, with proofs of any slots of one contract. */
  'GET /skep/checkpoint': forTenants(async ({ checkpoints }, request) => {
    const contract =
      query(
        request,
        'contract',
        (text) => CONTRACT_NAMES.find((name) => name === text) ?? choice(...CONTRACT_NAMES)(text),
      ) ?? 'token';
    const slots =
      query(request, 'slots', (text) => readList(text.split(','), 'slots', SLOTS_PROVED_MAX).map(readSlot)) ??
      [];
    if (slots.length > 0 && tenantOf(request)) throw operatorOnly("The ledger's state");
    return stateEvidence.toJson(
      await checkpoints.evidence((state) => Promise.all(slots.map((slot) => state.read(contract, slot)))),
    );
  }),

  /** Anchors every log first, so that the checkpoint covers all that has happened. */
  'POST /skep/checkpoint': forTenants(async ({ checkpoints }) => {
    const unanchored = await checkpoints.anchorAll();
    return { ...(stateEvidence.toJson(await checkpoints.evidence(async () => {})) as object), unanchored };
  }),

  /** A client needs these to see that the ledger does not go back, and the tiles give them away anyway. */
  'GET /skep/logs/ledger/proof': forAnyone(({ services }, request) => treeProof(services, LEDGER, request)),
  'GET /skep/logs/:log/proof': ({ services }, request) =>
    treeProof(services, decodeJson(logName, param(request, 'log'), 'log'), request),

  'GET /skep/receipts/:reference': forTenants(async (node, request) => {
    const asked = receiptRequestOf(request);
    if (query(request, 'erasure', parseSwitch))
      return answerTo(
        { version: 2 },
        await erasureReceipt(node, addressIn(referenceParam(request)), { ...asked, version: 2 }),
      );
    const part = { path: query(request, 'path', String), range: query(request, 'range', parseByteRange) };
    return answerTo(
      asked,
      await fileReceipt(node, addressIn(referenceParam(request)), { ...asked, ...part }),
    );
  }),

  'GET /skep/receipts': forAnyone(async (node, request) => {
    const [part, asked] = [partQuery(node, request), receiptRequestOf(request)];
    const position = requiredQuery(request, 'position', wholeNumber(0));
    const isErasure = query(request, 'erasure', parseSwitch) ?? false;
    // Whoever may erase can prove it, also once the stream is deleted.
    if (!isErasure || !speaksForOwner(request, part.streamId))
      await readerCheck(node, request, part.streamId)();
    return answerTo(
      asked,
      await (isErasure ? messageErasureReceipt : messageReceipt)(node, part, position, asked),
    );
  }),
};

/** Release 1's client library refuses members that it does not know, so the newer form must be asked for. */
function receiptRequestOf(request: FastifyRequest): ReceiptRequest {
  const since = query(request, 'since', wholeNumber(1));
  const version = query(request, 'version', wholeNumber(1)) ?? 1;
  if (since !== undefined && version < 2)
    throw new Refusal('malformed', 'Only receipts of version 2 take since. Add version=2.');
  return { version, since };
}

function identityOf(tenant: Tenant | null): { tenant?: string; account?: string } {
  return tenant ? { tenant: tenant.name, account: hex0x(tenant.account) } : {};
}

export function answerTo({ version }: ReceiptRequest, { receipt, warnings }: IssuedReceipt): Json {
  return version < 2 ? receiptToJson(receipt) : { receipt: receiptToJson(receipt), warnings };
}

async function treeProof(services: Services, log: string, request: FastifyRequest): Promise<Json> {
  const size = requiredQuery(request, 'size', wholeNumber(1));
  const from = query(request, 'from', wholeNumber(1));
  if (from !== undefined)
    return VALIDATOR.consistency.reply.toJson(
      await askAboutLog(services, log, VALIDATOR.consistency, { log, from, size }),
    );
  const index = requiredQuery(request, 'index', wholeNumber(0));
  return VALIDATOR.inclusion.reply.toJson(
    await askAboutLog(services, log, VALIDATOR.inclusion, { log, index, size }),
  );
}
