import type { FastifyRequest } from 'fastify';
import type { UploadTerms } from '../../actors/publisher/orders.ts';
import { orThrow } from '../../base/refusal.ts';
import { wholeNumber } from '../../base/text/units.ts';
import { TAGS } from '../../cluster/protocol/endpoints.ts';
import { PAYLOAD_BYTES_MAX } from '../../formats/swarm/chunk.ts';
import { PIN_BATCH } from '../../formats/swarm/stamp.ts';
import { isPinned, pin } from '../../node/content/stewardship.ts';
import { findTag } from '../../node/content/tags.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import { issuableBatch } from '../../rules/stamps/postage.ts';
import { checkQuota } from '../../rules/vaults/contents.ts';
import { operatorOnly, tenantOf } from '../http/access.ts';
import { header, numberHeader, query, switchHeader, watchBody } from '../http/requests.ts';
import { requireOwnBatch } from './batches.ts';

// On what terms a request may store something: its tag and pin, and for a tenant its batch and quota.

export type Terms = UploadTerms & { isToPin: boolean };
/** Hears how many bytes a request is about to have stored, and throws if they are too many. */
export type QuotaCheck = (bytes: number) => void;

export const PLAIN_TERMS: Terms = { deferred: false, isToPin: false };

export function asksForTerms(request: FastifyRequest): boolean {
  const isGiven = (name: string): boolean => header(request, name) !== undefined;
  return isGiven('swarm-deferred-upload') || isGiven('swarm-pin') || namedTag(request) !== undefined;
}

/** As in Bee, a deferred upload of more than a lone chunk gets a tag by itself. */
export async function termsOf(
  node: SkepNode,
  request: FastifyRequest,
  { isLoneChunk }: { isLoneChunk: boolean },
): Promise<Terms> {
  const deferred = switchHeader(request, 'swarm-deferred-upload', false);
  const isToPin = switchHeader(request, 'swarm-pin', false);
  const tag =
    (await tagOf(node, request)) ??
    (deferred && !isLoneChunk && !tenantOf(request)
      ? (await node.services.issuers.ask(PIN_BATCH, TAGS.create, {})).uid
      : undefined);
  return { deferred, tag, isToPin };
}

export async function tagOf({ services }: SkepNode, request: FastifyRequest): Promise<number | undefined> {
  const uid = namedTag(request);
  return uid ? (await findTag(services, uid)).uid : undefined;
}

function namedTag(request: FastifyRequest): number | undefined {
  return numberHeader(request, 'swarm-tag') || query(request, 'swarm-tag', wholeNumber(0));
}

/**
 * A tenant spends only its own batches, within its quota. Pins and tags are the whole cluster's, and pins are
 * free. Null means that no quota applies.
 */
export async function admitTenant(
  node: SkepNode,
  request: FastifyRequest,
  batchId: Buffer,
): Promise<QuotaCheck | null> {
  const tenant = tenantOf(request);
  if (!tenant) return null;
  if (switchHeader(request, 'swarm-pin', false)) throw operatorOnly('A pin');
  if (namedTag(request)) throw operatorOnly('A tag');
  await requireOwnBatch(node, request, batchId);
  if (tenant.quota === null) return null;
  const used = await node.services.issuers.usedBy(tenant.number);
  return (bytes) => void orThrow(checkQuota(tenant, used, Math.max(bytes, PAYLOAD_BYTES_MAX)));
}

/** Refuses a tenant's upload once its body, as announced or as read, would store more than its quota allows. */
export async function holdToQuota(
  node: SkepNode,
  request: FastifyRequest,
  batchId: Buffer,
  storedBytesOf: (size: number) => number,
): Promise<void> {
  const checkQuota = await admitTenant(node, request, batchId);
  if (!checkQuota) return;
  const check = (size: number): void => checkQuota(storedBytesOf(size));
  check(numberHeader(request, 'content-length'));
  watchBody(request, check);
}

/** For work that comes before the upload itself, and would be in vain with a batch that cannot pay. */
export async function requireIssuable(node: SkepNode, batchId: Buffer): Promise<void> {
  const { ledger } = node.services;
  await node.freshenLedger();
  orThrow(issuableBatch(batchId, await ledger.batch(batchId), ledger.cluster.wallet));
}

export async function ensurePinned(node: SkepNode, reference: Buffer): Promise<void> {
  if (!(await isPinned(node.services, reference))) await pin(node, reference);
}
