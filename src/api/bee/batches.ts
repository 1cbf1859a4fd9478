import type { FastifyRequest } from 'fastify';
import { parseHex } from '../../base/bytes.ts';
import type { Services } from '../../node/services.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import { blockAt } from '../../rules/ledger/pricing.ts';
import type { Batch } from '../../rules/ledger/state.ts';
import { batchNotFound } from '../../rules/stamps/postage.ts';
import { param } from '../http/requests.ts';

/** The postage block, which follows the clock. It is not the ledger index that JSON-RPC calls a block. */
export function currentBlock({ ledger, messenger }: Services): number {
  return blockAt(ledger.cluster, messenger.bus.clock.now());
}

export function secondsLeft({ ledger, messenger }: Services, batch: Batch): number {
  return ledger.secondsLeft(batch, messenger.bus.clock.now());
}

export function batchIdParam(request: FastifyRequest): Buffer {
  return parseHex(param(request, 'batch'), 32, 'batch id');
}

export async function batchParam(node: SkepNode, request: FastifyRequest): Promise<Batch> {
  const id = batchIdParam(request);
  await node.freshenLedger();
  const batch = await node.services.ledger.batch(id);
  if (!batch) throw batchNotFound(id);
  return batch;
}
