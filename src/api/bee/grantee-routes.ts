import type { FastifyReply, FastifyRequest } from 'fastify';
import { hex } from '../../base/bytes.ts';
import { quote, Refusal } from '../../base/refusal.ts';
import { decodeText } from '../../base/text/encodings.ts';
import { parseJson } from '../../base/text/json-shape.ts';
import { readObject } from '../../formats/ethereum/ethereum-json.ts';
import { parseGrantees } from '../../formats/swarm/access/grantee-list.ts';
import { changeGrantees, type GranteeChange, readGrantees } from '../../formats/swarm/access/publishing.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import { batchHeader, bodyOf, referenceParam, withWholeBody } from '../http/requests.ts';
import { forTenants, type Routes } from '../http/routes.ts';
import { publisherKeyFor } from './caller-keys.ts';
import { fetcherFor } from './downloads.ts';
import { HISTORY_HEADER, historyHeader, withholdingAddresses } from './protected-reads.ts';
import { publisherFor } from './protected-uploads.ts';
import { admitTenant, termsOf } from './upload-terms.ts';

/** Two full lists of uncompressed keys fit. */
const BODY_MIB_MAX = 3;

/** Who may read what is uploaded with `swarm-act`. A change makes a new list and history, and keeps the old. */
export const granteeRoutes: Routes = {
  'POST /grantee': forTenants(async (node, request, reply) => {
    const before = { list: null, history: historyHeader(request) };
    const changed = await change(node, request, reply, before, { add: 'grantees' });
    return reply.code(201).send(changed);
  }),

  'GET /grantee/:reference': forTenants(async (node, request) => {
    const publisher = { key: publisherKeyFor(node, request), fetch: fetcherFor(node, request) };
    const list = referenceParam(request);
    return (await withholdingAddresses([], () => readGrantees(publisher, list))).map((key) => hex(key));
  }),

  'PATCH /grantee/:reference': forTenants((node, request, reply) => {
    const before = { list: referenceParam(request), history: historyHeader(request) };
    if (!before.history)
      throw new Refusal(
        'malformed',
        `The header ${HISTORY_HEADER} is missing. Give the "historyref" that came with this list.`,
      );
    return change(node, request, reply, before, { add: 'add', revoke: 'revoke' });
  }),
};

/** The members of a request's body that hold the keys to add and to revoke. */
type Members = { add: string; revoke?: string };

async function change(
  node: SkepNode,
  request: FastifyRequest,
  reply: FastifyReply,
  before: Pick<GranteeChange, 'list' | 'history'>,
  members: Members,
): Promise<{ ref: string; historyref: string }> {
  const batchId = batchHeader(request);
  const checkQuota = await admitTenant(node, request, batchId);
  const body = bodyOf(request, BODY_MIB_MAX * 2 ** 20, `this route takes at most ${BODY_MIB_MAX} MiB`);
  const keys = await withWholeBody(body, (bytes) => keysIn(bytes, members));
  const terms = await termsOf(node, request, { isLoneChunk: false });
  const publisher = publisherFor(node, request, batchId, terms, checkQuota);
  const { list, history } = await withholdingAddresses([batchId, before.history], () =>
    changeGrantees(publisher, { ...before, ...keys }),
  );
  if (terms.tag !== undefined) reply.header('swarm-tag', terms.tag);
  return { ref: hex(list), historyref: hex(history) };
}

async function keysIn(
  bytes: Buffer,
  { add, revoke }: Members,
): Promise<Pick<GranteeChange, 'add' | 'revoke'>> {
  const body = readObject(parseJson(decodeText(bytes, 'The body'), 'The body'), 'body');
  // With a misspelt "revoke", the answer would be a success and the grantee would stay.
  const unknown = Object.keys(body).find((name) => name !== add && name !== revoke);
  if (unknown !== undefined)
    throw new Refusal(
      'malformed',
      `The body has the unknown member ${quote(unknown)}. Give only "${add}"${revoke ? ` and "${revoke}"` : ''}.`,
    );
  return {
    add: await parseGrantees(body[add], add),
    revoke: revoke ? await parseGrantees(body[revoke], revoke) : [],
  };
}
