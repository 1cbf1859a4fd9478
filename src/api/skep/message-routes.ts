import type { FastifyRequest } from 'fastify';
import { BehaviorSubject, filter, firstValueFrom, fromEvent, merge, timeout } from 'rxjs';
import { slicesBySize } from '../../base/collections.ts';
import { attempt, quote, Refusal } from '../../base/refusal.ts';
import { parseSwitch, parseTime, wholeNumber } from '../../base/text/units.ts';
import { growthSubject, sliceBytesOf } from '../../cluster/message-router.ts';
import { PUBLISHER } from '../../cluster/protocol/endpoints.ts';
import { parseMessagesJson, publication, verdicts } from '../../cluster/protocol/message-requests.ts';
import { decodeJson, type Json } from '../../codec/codec.ts';
import { PUBLIC, userKeyOf } from '../../formats/keys/key-types.ts';
import {
  MESSAGES_PER_REQUEST_MAX,
  type MessageVerdict,
  parseMessage,
  refusedWith,
} from '../../formats/streams/message.ts';
import { readerOf } from '../../formats/streams/reader-pass.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import { messagePage, nextAfter, PAGE_MESSAGES_DEFAULT, type PageQuery } from '../../proofs/message-page.ts';
import { permissionDenied, Registry, streamNotFound } from '../../rules/ledger/streams/registry.ts';
import { isOperator, tenantOf } from '../http/access.ts';
import { beginLargeAnswer } from '../http/large-answers.ts';
import { bodyOf, header, query, withWholeBody } from '../http/requests.ts';
import { forAnyone, forTenants, type Routes } from '../http/routes.ts';
import type { ServedSocket } from '../http/served-socket.ts';
import { partQuery } from './stream-routes.ts';

const BODY_MIB_MAX = 16;
/** A subscriber that misses a notice, or loses its permission, finds out after this long. */
const POLL_MS = 5000;

export const messageRoutes: Routes = {
  'POST /skep/messages': forAnyone((node, request) =>
    withWholeBody(messagesBodyOf(request), (body) => submit(node, body)),
  ),

  'POST /skep/wallet/messages': forTenants(({ services: { messenger, ledgerRunner } }, request) =>
    withWholeBody(messagesBodyOf(request), async (body) => {
      const items = itemsIn(body).map((json) => attempt(() => decodeJson(publication, json, 'message')));
      const sound = items.flatMap((item) => (item instanceof Refusal ? [] : item));
      const judged: MessageVerdict[] = [];
      for (const messages of slicesBySize(
        sound,
        MESSAGES_PER_REQUEST_MAX,
        sliceBytesOf(ledgerRunner.log),
        ({ content }) => content.length + 1500,
      )) {
        const tenant = tenantOf(request)?.name;
        const publishing = tenant
          ? messenger.ask(PUBLISHER.publishAs, { tenant, messages })
          : messenger.ask(PUBLISHER.publish, { messages });
        judged.push(...(await publishing).verdicts);
      }
      return verdicts.toJson(
        items.map((item) =>
          item instanceof Refusal ? refusedWith(item) : (judged.shift() as MessageVerdict),
        ),
      );
    }),
  ),

  'GET /skep/messages': {
    audience: 'anyone',
    async handle(node, request, reply) {
      beginLargeAnswer(reply);
      const wanted = pageQueryOf(node, request);
      await readerCheck(node, request, wanted.streamId)();
      return messagePage.toJson(await node.services.messages.read(wanted, { fresh: true }));
    },

    /** Frames that come in are published. With `stream`, pages go out. */
    async socket(node, request) {
      // One at a time, so that no frame overtakes an earlier one.
      const publish = (socket: ServedSocket): Promise<void> =>
        socket.answerInOrder(1, async (frame) =>
          JSON.stringify(await withWholeBody([frame], (body) => submit(node, body))),
        );
      if (query(request, 'stream', String) === undefined) return publish;
      const wanted = pageQueryOf(node, request);
      const mayRead = readerCheck(node, request, wanted.streamId);
      await mayRead();
      const { first: from } = await node.services.messages.read({ ...wanted, limit: 0 }, { fresh: true });
      return (socket) =>
        Promise.all([
          publish(socket),
          sendPages(node, socket, { ...wanted, from, since: null, last: null }, mayRead),
        ]);
    },
  },
};

function messagesBodyOf(request: FastifyRequest): AsyncIterable<Buffer> {
  return bodyOf(request, BODY_MIB_MAX * 2 ** 20, `this route takes at most ${BODY_MIB_MAX} MiB`);
}

function itemsIn(body: Buffer): unknown[] {
  const json = parseMessagesJson(body, 'The body');
  if (!Array.isArray(json))
    throw new Refusal('malformed', 'The body must be a list of messages, also if there is only one.');
  if (json.length > MESSAGES_PER_REQUEST_MAX)
    throw new Refusal(
      'too_large',
      `Send at most ${MESSAGES_PER_REQUEST_MAX} messages at once, not ${json.length}.`,
    );
  return json;
}

async function submit({ services, metrics }: SkepNode, body: Buffer): Promise<Json> {
  const judged = await services.messages.submit(itemsIn(body).map(parseMessage));
  for (const { reason } of judged) if (reason) metrics.countRefusal('message', reason);
  return verdicts.toJson(judged);
}

function pageQueryOf(node: SkepNode, request: FastifyRequest): PageQuery {
  return {
    ...partQuery(node, request),
    from: query(request, 'from', wholeNumber(0)) ?? null,
    since: query(request, 'since', parseTime) ?? null,
    last: query(request, 'last', wholeNumber(0)) ?? null,
    limit: query(request, 'limit', wholeNumber(0, PAGE_MESSAGES_DEFAULT)) ?? PAGE_MESSAGES_DEFAULT,
    proofs: query(request, 'proofs', parseSwitch) ?? false,
  };
}

/**
 * A signed read is judged as its signer's, also from the operator, and a tenant's as its account's. The result throws unless that may read
 * now.
 */
export function readerCheck(node: SkepNode, request: FastifyRequest, streamId: string): () => Promise<void> {
  const {
    ledger,
    messenger: { bus },
  } = node.services;
  const pass = header(request, 'skep-reader') ?? query(request, 'reader', String);
  if (pass === undefined && isOperator(request)) return async () => {};
  const account = tenantOf(request)?.account;
  const reader = pass === undefined ? account : readerOf(pass, ledger.genesis, streamId, bus.clock.now());
  const userKey = reader ? userKeyOf(reader) : PUBLIC;
  return async () => {
    await node.freshenLedger();
    const registry = new Registry(ledger);
    const stream = await registry.stream(streamId);
    if (!stream) throw streamNotFound(streamId);
    if ((await registry.permittedUntil(stream, userKey, 'subscribe')) > bus.clock.now()) return;
    if (reader) throw permissionDenied(streamId, userKey, 'subscribe');
    throw new Refusal(
      'unauthorized',
      `The stream ${quote(streamId, 250)} is private. Sign the read with a key that may subscribe, or send the API's token.`,
    );
  };
}

/** One cursor runs through history and on into what is new. The first page goes out even if it is empty. */
async function sendPages(
  { services }: SkepNode,
  socket: ServedSocket,
  wanted: PageQuery,
  mayRead: () => Promise<void>,
): Promise<void> {
  const { bus } = services.messenger;
  const news = new BehaviorSubject(true);
  const notices = bus
    .notices(growthSubject(bus, wanted))
    .subscribe({ next: () => news.next(true), error: () => {} });
  try {
    for (let { from } = wanted, isFirst = true, fresh = true; !socket.signal.aborted; isFirst = false) {
      news.next(false);
      const page = await services.messages.read(
        { ...wanted, from, limit: wanted.limit || PAGE_MESSAGES_DEFAULT },
        { fresh },
      );
      // After the read, so that nothing published since a revocation gets out.
      await mayRead();
      const isEmpty = nextAfter(page) === page.first;
      if (isFirst || !isEmpty) await socket.send(JSON.stringify(messagePage.toJson(page)));
      from = nextAfter(page);
      const wasNoticed = merge(news.pipe(filter(Boolean)), fromEvent(socket.signal, 'abort')).pipe(
        timeout({ first: POLL_MS, with: () => [false] }),
      );
      fresh = from >= page.end && (!(await firstValueFrom(wasNoticed)) || isEmpty);
    }
  } finally {
    notices.unsubscribe();
  }
}
