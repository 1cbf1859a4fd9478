import { randomBytes } from 'node:crypto';
import type { FastifyRequest } from 'fastify';
import { hex, mapKey, parseHex } from '../../base/bytes.ts';
import type { BatchReport } from '../../client/batch-choice.ts';
import { ISSUER } from '../../cluster/protocol/endpoints.ts';
import { decodeJson, uint256 } from '../../codec/codec.ts';
import { struct } from '../../codec/composite.ts';
import { type Command, label } from '../../events/commands.ts';
import { chunksThatFit } from '../../formats/swarm/capacity.ts';
import { BUCKET_DEPTH, bucketCapacity, NO_UPLOAD, serializeBeeStamp } from '../../formats/swarm/stamp.ts';
import type { Services } from '../../node/services.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import { batchIdOf } from '../../rules/ledger/batches.ts';
import type { Batch } from '../../rules/ledger/state.ts';
import { UNUSED } from '../../rules/stamps/issuance.ts';
import { tenantOf } from '../http/access.ts';
import { batchHeader, jsonBodyOf, numberParam, param, query, switchHeader } from '../http/requests.ts';
import type { Routes } from '../http/routes.ts';
import { forTenants } from '../http/routes.ts';
import { asCaller, describeApplied } from '../skep/wallet.ts';
import { batchesFor, batchIdParam, batchParam, secondsLeft } from './batches.ts';

export const stampRoutes: Routes = {
  'POST /stamps/:amount/:depth': forTenants(async (node, request, reply) => {
    const { wallet } = node.services.ledger.cluster;
    const salt = randomBytes(32);
    const bought = await changeBatch(node, request, batchIdOf(tenantOf(request)?.account ?? wallet, salt), {
      type: 'CreateBatch',
      owner: wallet,
      salt,
      amountPerChunk: amountParam(request),
      depth: numberParam(request, 'depth', 255),
      immutable: switchHeader(request, 'immutable', true),
      label: decodeJson(label, query(request, 'label', String) ?? '', 'label'),
    });
    return reply.code(201).send(bought);
  }),

  'PATCH /stamps/topup/:batch/:amount': forTenants(async (node, request, reply) => {
    const batchId = batchIdParam(request);
    return reply.code(202).send(
      await changeBatch(node, request, batchId, {
        type: 'TopUp',
        batchId,
        amountPerChunk: amountParam(request),
      }),
    );
  }),

  'PATCH /stamps/dilute/:batch/:depth': forTenants(async (node, request, reply) => {
    const batchId = batchIdParam(request);
    return reply.code(202).send(
      await changeBatch(node, request, batchId, {
        type: 'Dilute',
        batchId,
        depth: numberParam(request, 'depth', 255),
      }),
    );
  }),

  'PATCH /stamps/:batch': forTenants(async (node, request) => {
    const batchId = batchIdParam(request);
    await asCaller(node, request, {
      type: 'SetLabel',
      batchId,
      ...decodeJson(struct({ label }), await jsonBodyOf(request), 'body'),
    });
    return { code: 200, message: 'OK' };
  }),

  'GET /stamps': forTenants(async (node, request) => {
    const { wallet } = node.services.ledger.cluster;
    const batches = (await batchesFor(node, request)).filter(({ owner }) => owner.equals(wallet));
    return {
      stamps: await reportsOf(
        node.services,
        batches.sort((one, other) => one.startBlock - other.startBlock),
      ),
    };
  }),

  'GET /stamps/:batch': forTenants(
    async (node, request) => (await reportsOf(node.services, [await batchParam(node, request)]))[0],
  ),

  'GET /stamps/:batch/buckets': forTenants(async (node, request) => {
    const { id, depth } = await batchParam(node, request);
    const { counts } = await node.services.issuers.ask(id, ISSUER.buckets, { batchId: id });
    const buckets = counts.map((collisions, bucketID) => ({ bucketID, collisions }));
    return { depth, bucketDepth: BUCKET_DEPTH, bucketUpperBound: bucketCapacity(depth), buckets };
  }),

  'POST /envelope/:reference': async ({ services: { issuers, ledger } }, request, reply) => {
    const batchId = batchHeader(request);
    const wanted = {
      batchId,
      uploadId: NO_UPLOAD,
      addresses: [parseHex(param(request, 'reference'), 32, 'address')],
      form: 'bee' as const,
    };
    const stamp = serializeBeeStamp((await issuers.ask(batchId, ISSUER.stamp, wanted)).postage);
    const [index, timestamp, signature] = [
      stamp.subarray(32, 40),
      stamp.subarray(40, 48),
      stamp.subarray(48),
    ].map(hex);
    return reply.code(201).send({ issuer: hex(ledger.cluster.wallet), index, timestamp, signature });
  },
};

function amountParam(request: FastifyRequest): bigint {
  return decodeJson(uint256, param(request, 'amount'), 'amount');
}

async function changeBatch(
  node: SkepNode,
  request: FastifyRequest,
  batchId: Buffer,
  command: Command,
): Promise<{ batchID: string; txHash: string }> {
  return { batchID: hex(batchId), txHash: describeApplied(await asCaller(node, request, command)).txHash };
}

async function reportsOf(services: Services, batches: Batch[]): Promise<BatchReport[]> {
  const usages = await services.issuers.usagesOf(batches.map(({ id }) => id));
  return batches.map((batch) => {
    const { slots, fullestBucket } = usages.get(mapKey(batch.id)) ?? UNUSED;
    const batchTTL = secondsLeft(services, batch);
    return {
      batchID: hex(batch.id),
      utilization: fullestBucket,
      utilizationRatio: fullestBucket / bucketCapacity(batch.depth),
      usable: batchTTL > 0,
      label: batch.label,
      depth: batch.depth,
      amount: String(batch.amountPerChunk),
      bucketDepth: BUCKET_DEPTH,
      blockNumber: batch.startBlock,
      immutableFlag: batch.immutable,
      exists: !batch.expired,
      batchTTL,
      usedChunks: slots,
      remainingChunks: batchTTL > 0 ? chunksThatFit(batch.depth, fullestBucket) : 0,
    };
  });
}
