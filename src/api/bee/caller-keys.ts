import type { FastifyRequest } from 'fastify';
import { Refusal } from '../../base/refusal.ts';
import { pssKeyOf, publisherKeyOf } from '../../formats/keys/derived-secrets.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import { isOperator, tenantOf } from '../http/access.ts';

// Where Bee uses its node's keys, a request here uses the cluster's or its tenant's, so any node can serve it.

export function publisherKeyFor({ services }: SkepNode, request: FastifyRequest): SigningKey {
  return publisherKeyOf(services.wallet, keyOwnerOf(request));
}

export function pssKeyFor({ services }: SkepNode, request: FastifyRequest): SigningKey {
  return pssKeyOf(services.wallet, keyOwnerOf(request));
}

/** A tenant's name, or null for the cluster. Public reads let in requests that are neither's. */
export function keyOwnerOf(request: FastifyRequest): string | null {
  const tenant = tenantOf(request);
  if (tenant) return tenant.name;
  if (isOperator(request)) return null;
  throw new Refusal(
    'unauthorized',
    'Content under access control is never public. Send the token of its publisher or of a grantee, as ' +
      '"Authorization: Bearer …".',
  );
}
