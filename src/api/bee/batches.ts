import type { FastifyRequest } from 'fastify';
import { parseHex } from '../../base/bytes.ts';
import { collect } from '../../base/collections.ts';
import type { Services } from '../../node/services.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import { blockAt } from '../../rules/ledger/pricing.ts';
import type { Batch } from '../../rules/ledger/state.ts';
import { Directory } from '../../rules/ledger/vaults/directory.ts';
import { batchNotFound } from '../../rules/stamps/postage.ts';
import { tenantOf } from '../http/access.ts';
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
  await requireOwnBatch(node, request, id);
  return batch;
}

/** To a tenant, a batch that it has not paid for does not exist. */
export async function requireOwnBatch(
  { services }: SkepNode,
  request: FastifyRequest,
  batchId: Buffer,
): Promise<void> {
  const tenant = tenantOf(request);
  if (tenant && (await new Directory(services.ledger).ownerOfBatch(batchId)) !== tenant.number)
    throw batchNotFound(batchId);
}

/** All batches for the operator, and its own for a tenant. */
export async function batchesFor(node: SkepNode, request: FastifyRequest): Promise<Batch[]> {
  await node.freshenLedger();
  const [{ ledger }, tenant] = [node.services, tenantOf(request)];
  if (!tenant) return collect(ledger.batches());
  const ids = await new Directory(ledger).batchIdsOf(tenant.number);
  return (await Promise.all(ids.map((id) => ledger.batch(id)))) as Batch[];
}
