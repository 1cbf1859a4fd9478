import type { FastifyReply, FastifyRequest } from 'fastify';
import type { Order, Payment, UploadTerms } from '../../actors/publisher/orders.ts';
import { hex, parseHex } from '../../base/bytes.ts';
import { orThrow, Refusal } from '../../base/refusal.ts';
import { wholeNumber } from '../../base/text/units.ts';
import { TAGS } from '../../cluster/protocol/endpoints.ts';
import { PAYLOAD_BYTES_MAX } from '../../formats/swarm/chunk.ts';
import { FILE_BYTES_MAX } from '../../formats/swarm/joiner.ts';
import { BEE_STAMP_BYTES, PIN_BATCH } from '../../formats/swarm/stamp.ts';
import { isPinned, pin, unpin } from '../../node/content/stewardship.ts';
import { findTag } from '../../node/content/tags.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import { usedBy } from '../../node/vaults/tenants.ts';
import type { Tenant } from '../../rules/ledger/vaults/directory.ts';
import { checkQuota } from '../../rules/vaults/contents.ts';
import { operatorOnly, tenantOf } from '../http/access.ts';
import {
  batchHeader,
  bodyOf,
  header,
  numberHeader,
  query,
  refuseUnbuiltFeatures,
  switchHeader,
  watchBody,
} from '../http/requests.ts';
import { requireOwnBatch } from './batches.ts';
import { uploadLevelOf } from './redundancy.ts';

// What all of Bee's upload routes share: their headers, and their answer.

export function paymentOf(request: FastifyRequest): Payment {
  const stamp = header(request, 'swarm-postage-stamp');
  if (stamp === undefined) return { batchId: batchHeader(request) };
  return { stamp: parseHex(stamp, BEE_STAMP_BYTES, 'stamp in swarm-postage-stamp') };
}

export function isEncrypted(request: FastifyRequest): boolean {
  return switchHeader(request, 'swarm-encrypt', false);
}

export function refuseEncryption(request: FastifyRequest): void {
  if (isEncrypted(request))
    throw new Refusal(
      'malformed',
      'Only files and collections can be encrypted. Leave out swarm-encrypt, or send it to /bytes.',
    );
}

export function fileBodyOf(request: FastifyRequest): AsyncIterable<Buffer> {
  return bodyOf(request, FILE_BYTES_MAX, 'a file has at most 1 TiB');
}

export async function tagOf({ services }: SkepNode, request: FastifyRequest): Promise<number | undefined> {
  const uid = numberHeader(request, 'swarm-tag') || query(request, 'swarm-tag', wholeNumber(0));
  return uid ? (await findTag(services, uid)).uid : undefined;
}

/**
 * Runs the order, pins the result if that is asked for, and answers 201. A deferred file gets a tag by itself.
 * `remarks` gives more members for the answer, once the order has run.
 */
export async function upload(
  node: SkepNode,
  request: FastifyRequest,
  reply: FastifyReply,
  order: DistributiveOmit<Order, keyof UploadTerms>,
  remarks?: () => object,
): Promise<FastifyReply> {
  refuseUnbuiltFeatures(request);
  const [deferred, isToPin] = [
    switchHeader(request, 'swarm-deferred-upload', false),
    switchHeader(request, 'swarm-pin', false),
  ];
  const redundancyLevel = uploadLevelOf(node, request);
  const tenant = tenantOf(request);
  if (tenant) await admitTenant(node, request, tenant, order);
  const tag =
    (await tagOf(node, request)) ??
    (deferred && order.kind !== 'chunk' && !tenant
      ? (await node.services.issuers.ask(PIN_BATCH, TAGS.create, {})).uid
      : undefined);
  const reference = await node.publish(Object.assign(order, { deferred, tag, redundancyLevel }));
  if (isToPin) {
    // A single-owner address may have been pinned with an earlier payload.
    if (order.kind === 'chunk' && order.seal) await unpin(node.services, reference);
    if (!(await isPinned(node.services, reference))) await pin(node, reference);
  }
  if (tag !== undefined) reply.header('swarm-tag', tag);
  return reply
    .code(201)
    .header('etag', `"${hex(reference)}"`)
    .send({ reference: hex(reference), ...remarks?.() });
}

/** A tenant spends only its own batches, within its quota. Pins and tags are the whole cluster's, and pins are free. */
async function admitTenant(
  node: SkepNode,
  request: FastifyRequest,
  tenant: Tenant,
  order: DistributiveOmit<Order, keyof UploadTerms>,
): Promise<void> {
  if (switchHeader(request, 'swarm-pin', false)) throw operatorOnly('A pin');
  if (numberHeader(request, 'swarm-tag') || query(request, 'swarm-tag', wholeNumber(0)))
    throw operatorOnly('A tag');
  const payment = order.kind === 'chunk' ? order.payment : order;
  await requireOwnBatch(
    node,
    request,
    'batchId' in payment ? payment.batchId : payment.stamp.subarray(0, 32),
  );
  if (tenant.quota === null) return;
  const used = await usedBy(node.services, tenant);
  const check = (size: number): void =>
    void orThrow(checkQuota(tenant, used, Math.max(size, PAYLOAD_BYTES_MAX)));
  check(numberHeader(request, 'content-length'));
  watchBody(request, check);
}

type DistributiveOmit<T, Key extends PropertyKey> = T extends unknown ? Omit<T, Key> : never;
