import type { FastifyRequest } from 'fastify';
import { parseHex } from '../../base/bytes.ts';
import { orThrow } from '../../base/refusal.ts';
import { parseJson } from '../../base/text/json-shape.ts';
import { wholeNumber } from '../../base/text/units.ts';
import { MESSAGES } from '../../cluster/protocol/messages.ts';
import { decodeJson } from '../../codec/codec.ts';
import { STREAM_SLOTS } from '../../formats/ethereum/contracts.ts';
import { parseUserKey, userKeyOf } from '../../formats/keys/key-types.ts';
import { keyShare } from '../../formats/streams/encryption/key-share.ts';
import { readerChangePage, readerKey } from '../../formats/streams/encryption/reader-key.ts';
import { groupKeyId } from '../../formats/streams/message.ts';
import { joinStream, readerChanges } from '../../node/content/stream-readers.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import type { KeyOwner } from '../../projections/messages/group-keys.ts';
import type { StreamPart } from '../../projections/messages/rows.ts';
import { permissionDenied, Registry, streamNotFound } from '../../rules/ledger/streams/registry.ts';
import { bodyOf, query, requiredQuery, withWholeBody } from '../http/requests.ts';
import type { Routes } from '../http/routes.ts';
import { forAnyone } from '../http/routes.ts';
import { bodyAs } from '../vaults/requests.ts';
import { speaksForOwner, streamQuery } from './stream-routes.ts';

const SHARE_KIB_MAX = 512;

function ownerQuery(node: SkepNode, request: FastifyRequest): KeyOwner & StreamPart {
  const publisher = requiredQuery(request, 'publisher', parseUserKey);
  return { streamId: streamQuery(node, request), partition: 0, publisher };
}

const parseId = (text: string): string => decodeJson(groupKeyId, text, 'id');

/**
 * The readers and keys of encrypted streams. What is written is signed, and what is read is of no use without a
 * reader's private key, so these need no token.
 */
export const keyRoutes: Routes = {
  'GET /skep/streams/readers': forAnyone(async (node, request) => {
    const [id, from] = [streamQuery(node, request), query(request, 'from', wholeNumber(0)) ?? 0];
    await node.freshenLedger();
    return readerChangePage.toJson({ changes: await readerChanges(node.services.ledger, id, from) });
  }),

  /** Strangers must not fill the ledger, so a user who is not granted yet joins only with the owner's token. */
  'POST /skep/streams/readers': forAnyone(async (node, request) => {
    const { ledger, messenger } = node.services;
    const [id, reader] = [streamQuery(node, request), await bodyAs(request, readerKey)];
    await node.freshenLedger();
    const [registry, user] = [new Registry(ledger), userKeyOf(reader.userId)];
    const stream = orThrow((await registry.stream(id)) ?? streamNotFound(id));
    const maySubscribe =
      (await registry.permittedUntil(stream, user, 'subscribe')) > messenger.bus.clock.now();
    if (!maySubscribe && !speaksForOwner(request, id)) throw permissionDenied(id, user, 'subscribe');
    const hadJoined = (await ledger.read('streams', STREAM_SLOTS.joined(id, user))) !== 0n;
    const isNew = await joinStream(node.services, id, reader);
    return { isNew, replaces: isNew && hadJoined, maySubscribe };
  }),

  'POST /skep/streams/keys': forAnyone(({ services: { messages } }, request) =>
    withWholeBody(
      bodyOf(request, SHARE_KIB_MAX * 1024, `a key's share has at most ${SHARE_KIB_MAX} KiB`),
      (body) => {
        const share = decodeJson(keyShare, parseJson(body, 'The body'), 'share');
        return messages.ask({ streamId: share.statement.streamId, partition: 0 }, MESSAGES.share, share);
      },
    ),
  ),

  'GET /skep/streams/keys': forAnyone(async (node, request) => {
    const [owner, from] = [ownerQuery(node, request), query(request, 'from', wholeNumber(0)) ?? 0];
    return MESSAGES.keys.reply.toJson(
      await node.services.messages.ask(owner, MESSAGES.keys, { ...owner, from }),
    );
  }),

  'GET /skep/streams/key': forAnyone(async (node, request) => {
    const wanted = {
      ...ownerQuery(node, request),
      groupKeyId: query(request, 'id', parseId) ?? null,
      recipient: query(request, 'recipient', (text) => parseHex(text, 32, 'recipient')) ?? null,
    };
    return MESSAGES.key.reply.toJson(await node.services.messages.ask(wanted, MESSAGES.key, wanted));
  }),

  'GET /skep/streams/key/recipients': forAnyone(async (node, request) => {
    const wanted = { ...ownerQuery(node, request), groupKeyId: requiredQuery(request, 'id', parseId) };
    return MESSAGES.recipients.reply.toJson(
      await node.services.messages.ask(wanted, MESSAGES.recipients, wanted),
    );
  }),
};
