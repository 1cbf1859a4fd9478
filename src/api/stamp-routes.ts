import { randomBytes } from 'node:crypto';
import type { FastifyRequest } from 'fastify';
import { ISSUER, VALIDATOR } from '../actors/protocol/endpoints.ts';
import type { Parts } from '../actors/shared/parts.ts';
import { collect } from '../collections.ts';
import type { EventOf } from '../events/catalogue.ts';
import { decodeJson, uint256 } from '../events/codec.ts';
import { type Command, commandHash, label } from '../events/commands.ts';
import { hex, hex0x, mapKey, parseHex } from '../formats/bytes.ts';
import { chunksThatFit } from '../formats/capacity.ts';
import { BUCKET_DEPTH, bucketCapacity, NO_UPLOAD, serializeBeeStamp } from '../formats/stamp.ts';
import type { SkepNode } from '../node/skep-node.ts';
import { blockAt, blocksLeft, payoutAt } from '../rules/batches.ts';
import { UNUSED } from '../rules/issuance.ts';
import { batchNotFound } from '../rules/postage.ts';
import type { Batch } from '../rules/state.ts';
import { batchHeader, numberParam, param, query, referenceParam, switchHeader } from './requests.ts';
import type { Routes } from './routes.ts';

/** Bee's fields, and then Skep's own two. `remainingChunks` is what still fits, with 99.9% certainty. */
export type BatchReport = {
  batchID: string;
  utilization: number;
  utilizationRatio: number;
  usable: boolean;
  label: string;
  depth: number;
  amount: string;
  bucketDepth: number;
  blockNumber: number;
  immutableFlag: boolean;
  exists: boolean;
  batchTTL: number;
  usedChunks: number;
  remainingChunks: number;
};

export type ChainState = {
  chainTip: number;
  block: number;
  totalAmount: string;
  currentPrice: string;
  minimumValidityBlocks: number;
  blockTimeMs: number;
};

export const stampRoutes: Routes = {
  'POST /stamps/:amount/:depth': async ({ parts: { ledger, messenger } }, request, reply) => {
    const command: Command = {
      type: 'CreateBatch',
      owner: ledger.cluster.wallet,
      salt: randomBytes(32),
      amountPerChunk: decodeJson(uint256, param(request, 'amount'), 'amount'),
      depth: numberParam(request, 'depth', 255),
      immutable: switchHeader(request, 'immutable', true),
      label: decodeJson(label, query(request, 'label', String) ?? '', 'label'),
    };
    const { batchId, cause } = (await messenger.ask(VALIDATOR.transact, { command }))
      .event as EventOf<'BatchCreated'>;
    return reply.code(201).send({ batchID: hex(batchId), txHash: hex0x(commandHash(ledger.genesis, cause)) });
  },

  'GET /stamps': async (node) => {
    await node.freshenLedger();
    const { ledger } = node.parts;
    const { wallet } = ledger.cluster;
    const batches = (await collect(ledger.batches())).filter(({ owner }) => owner.equals(wallet));
    return {
      stamps: await reportsOf(
        node.parts,
        batches.sort((one, other) => one.startBlock - other.startBlock),
      ),
    };
  },

  'GET /stamps/:batch': async (node, request) =>
    (await reportsOf(node.parts, [await batchParam(node, request)]))[0],

  'GET /stamps/:batch/buckets': async (node, request) => {
    const { id, depth } = await batchParam(node, request);
    const { counts } = await node.parts.issuers.ask(id, ISSUER.buckets, { batchId: id });
    const buckets = counts.map((collisions, bucketID) => ({ bucketID, collisions }));
    return { depth, bucketDepth: BUCKET_DEPTH, bucketUpperBound: bucketCapacity(depth), buckets };
  },

  'POST /envelope/:reference': async ({ parts: { issuers, ledger } }, request, reply) => {
    const batchId = batchHeader(request);
    const wanted = {
      batchId,
      uploadId: NO_UPLOAD,
      addresses: [referenceParam(request)],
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

  'GET /chainstate': ({ parts }): ChainState => {
    const {
      pricing,
      cluster: { minimumValidityBlocks, blockTimeMs },
    } = parts.ledger;
    const block = currentBlock(parts);
    return {
      chainTip: block,
      block,
      totalAmount: String(payoutAt(pricing, block)),
      currentPrice: String(pricing.price),
      minimumValidityBlocks,
      blockTimeMs,
    };
  },
};

export function currentBlock({ ledger, messenger }: Parts): number {
  return blockAt(ledger.cluster, messenger.bus.clock.now());
}

async function batchParam(node: SkepNode, request: FastifyRequest): Promise<Batch> {
  const id = parseHex(param(request, 'batch'), 32, 'batch id');
  await node.freshenLedger();
  const batch = await node.parts.ledger.batch(id);
  if (!batch) throw batchNotFound(id);
  return batch;
}

async function reportsOf(parts: Parts, batches: Batch[]): Promise<BatchReport[]> {
  const { ledger, issuers } = parts;
  const usages = await issuers.usagesOf(batches.map(({ id }) => id));
  const block = currentBlock(parts);
  return batches.map((batch) => {
    const { slots, fullestBucket } = usages.get(mapKey(batch.id)) ?? UNUSED;
    const blocks = blocksLeft(batch, ledger.pricing, block);
    return {
      batchID: hex(batch.id),
      utilization: fullestBucket,
      utilizationRatio: fullestBucket / bucketCapacity(batch.depth),
      usable: blocks > 0n,
      label: batch.label,
      depth: batch.depth,
      amount: String(batch.amountPerChunk),
      bucketDepth: BUCKET_DEPTH,
      blockNumber: batch.startBlock,
      immutableFlag: batch.immutable,
      exists: !batch.expired,
      batchTTL: Math.ceil(Number(blocks * BigInt(ledger.cluster.blockTimeMs)) / 1000),
      usedChunks: slots,
      remainingChunks: blocks > 0n ? chunksThatFit(batch.depth, fullestBucket) : 0,
    };
  });
}
