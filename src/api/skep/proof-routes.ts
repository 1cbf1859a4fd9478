import { hex, hex0x } from '../../base/bytes.ts';
import { choice, parseByteRange, wholeNumber } from '../../base/text/units.ts';
import type { ClusterInfo } from '../../client/session.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import { decodeJson } from '../../codec/codec.ts';
import { CONTRACT_NAMES } from '../../formats/ethereum/contracts.ts';
import { readList, readSlot } from '../../formats/ethereum/ethereum-json.ts';
import { addressIn } from '../../formats/swarm/chunk.ts';
import { logName } from '../../log/names.ts';
import { askAboutLog } from '../../node/evidence/checkpoints.ts';
import { fileReceipt, messageReceipt } from '../../node/evidence/receipts.ts';
import { receipt } from '../../proofs/receipt.ts';
import { stateEvidence } from '../../proofs/witnessed-head.ts';
import { param, query, referenceParam, requiredQuery } from '../http/requests.ts';
import { forAnyone, type Routes } from '../http/routes.ts';
import { readerCheck } from './message-routes.ts';
import { partQuery } from './stream-routes.ts';

const SLOTS_PROVED_MAX = 64;

/** Checkpoints, receipts, and proofs about the logs' trees. */
export const proofRoutes: Routes = {
  'GET /skep/info': forAnyone(
    ({ services: { ledger, messenger } }): ClusterInfo => ({
      genesis: hex(ledger.genesis),
      wallet: hex0x(ledger.cluster.wallet),
      time: messenger.bus.clock.now(),
    }),
  ),

  /** The head as it is, with proofs of any slots of one contract. */
  'GET /skep/checkpoint': async ({ checkpoints }, request) => {
    const contract =
      query(
        request,
        'contract',
        (text) => CONTRACT_NAMES.find((name) => name === text) ?? choice(...CONTRACT_NAMES)(text),
      ) ?? 'token';
    const slots =
      query(request, 'slots', (text) => readList(text.split(','), 'slots', SLOTS_PROVED_MAX).map(readSlot)) ??
      [];
    return stateEvidence.toJson(
      await checkpoints.evidence((state) => Promise.all(slots.map((slot) => state.read(contract, slot)))),
    );
  },

  /** Anchors every log first, so that the checkpoint covers all that has happened. */
  'POST /skep/checkpoint': async ({ checkpoints }) => {
    const unanchored = await checkpoints.anchorAll();
    return { ...(stateEvidence.toJson(await checkpoints.evidence(async () => {})) as object), unanchored };
  },

  'GET /skep/logs/:log/proof': async ({ services }, request) => {
    const log = decodeJson(logName, param(request, 'log'), 'log');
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
  },

  'GET /skep/receipts/:reference': async (node, request) =>
    receipt.toJson(
      await fileReceipt(node, addressIn(referenceParam(request)), {
        path: query(request, 'path', String),
        range: query(request, 'range', parseByteRange),
      }),
    ),

  'GET /skep/receipts': forAnyone(async (node, request) => {
    const part = partQuery(node, request);
    await readerCheck(node, request, part.streamId)();
    return receipt.toJson(
      await messageReceipt(node, part, requiredQuery(request, 'position', wholeNumber(0))),
    );
  }),
};
