import type { FastifyReply, FastifyRequest } from 'fastify';
import type { Order, Payment, UploadTerms } from '../../actors/publisher/orders.ts';
import { hex, parseHex } from '../../base/bytes.ts';
import { Refusal } from '../../base/refusal.ts';
import { PAYLOAD_BYTES_MAX } from '../../formats/swarm/chunk.ts';
import { FILE_BYTES_MAX } from '../../formats/swarm/joiner.ts';
import { countsIn, type RedundancyLevel, shapeOf } from '../../formats/swarm/redundancy/levels.ts';
import { BEE_STAMP_BYTES } from '../../formats/swarm/stamp.ts';
import { unpin } from '../../node/content/stewardship.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import { tenantOf } from '../http/access.ts';
import { batchHeader, bodyOf, header, switchHeader } from '../http/requests.ts';
import { HISTORY_HEADER } from './protected-reads.ts';
import { historyBatchOf, NEW_HISTORY_BYTES, protectionOf, uploadProtected } from './protected-uploads.ts';
import { uploadLevelOf } from './redundancy.ts';
import { asksForTerms, ensurePinned, holdToQuota, PLAIN_TERMS, type Terms, termsOf } from './upload-terms.ts';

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

/**
 * Runs the order, pins and enciphers the result if that is asked for, and answers 201. `remarks` gives more
 * members for the answer, once the order has run.
 */
export async function upload(
  node: SkepNode,
  request: FastifyRequest,
  reply: FastifyReply,
  order: BareOrder,
  remarks?: () => object,
): Promise<FastifyReply> {
  const [redundancyLevel, protection] = [uploadLevelOf(node, request), protectionOf(request)];
  const payment = order.kind === 'chunk' ? order.payment : order;
  const batchId = 'batchId' in payment ? payment.batchId : payment.stamp.subarray(0, 32);
  if (tenantOf(request)) {
    const extra = protection?.history === null ? NEW_HISTORY_BYTES : 0;
    await holdToQuota(
      node,
      request,
      batchId,
      (size) => size + parityBytesOf(order, redundancyLevel, size) + extra,
    );
  }
  const historyBatch =
    protection?.history === null && 'stamp' in payment ? await historyBatchOf(node, request) : batchId;
  const terms = asksForTerms(request)
    ? await termsOf(node, request, { isLoneChunk: order.kind === 'chunk' })
    : PLAIN_TERMS;
  const publish = (): Promise<Buffer> =>
    store(node, Object.assign(order, terms, { redundancyLevel, isConcealed: protection !== null }));
  const { reference, history } = protection
    ? await uploadProtected(node, request, { ...protection, batchId, historyBatch, terms }, publish)
    : { reference: await publish(), history: null };
  if (history) reply.header(HISTORY_HEADER, hex(history));
  if (terms.tag !== undefined) reply.header('swarm-tag', terms.tag);
  return reply
    .code(201)
    .header('etag', `"${hex(reference)}"`)
    .send({ reference: hex(reference), ...remarks?.() });
}

/** Parities take slots too, and at the highest level several times as many as the content. */
function parityBytesOf(order: BareOrder, level: RedundancyLevel, size: number): number {
  return order.kind === 'chunk'
    ? 0
    : countsIn(shapeOf(level, order.encrypt), size).parities * PAYLOAD_BYTES_MAX;
}

async function store(node: SkepNode, order: Order & Terms): Promise<Buffer> {
  const reference = await node.publish(order);
  if (order.kind === 'chunk' && !order.seal) node.postOffice.announce(order.body);
  if (!order.isToPin) return reference;
  // A single-owner address may have been pinned with an earlier payload.
  if (order.kind === 'chunk' && order.seal) await unpin(node.services, reference);
  await ensurePinned(node, reference);
  return reference;
}

type BareOrder = DistributiveOmit<Order, keyof UploadTerms>;
type DistributiveOmit<T, Key extends PropertyKey> = T extends unknown ? Omit<T, Key> : never;
