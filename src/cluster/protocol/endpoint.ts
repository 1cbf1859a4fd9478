import { hex } from '../../base/bytes.ts';
import { discard } from '../../base/native/discard.ts';
import type { Bus } from '../../bus/bus.ts';
import { askService, type ServiceEndpoint } from '../../bus/service.ts';
import { type Codec, decode, decodeJson, encode, type Fields, type Struct } from '../../codec/codec.ts';
import { extensible } from '../../codec/composite.ts';
import { largeReplyOf } from './large-replies.ts';
import { parseMessagesJson } from './message-requests.ts';
import { ACTOR_NAMES, type ActorName } from './roles.ts';

/** A request that an actor answers on `skep.<cluster>.<actor>.<overlay>.<name>`. */
export type Endpoint<Request, Reply> = {
  actor: ActorName;
  name: string;
  request: Codec<Request>;
  reply: Codec<Reply>;
  timeoutMs: number;
  /** Any one node answers it too, with `any` in place of the overlay. */
  isShared?: boolean;
};

export function shared<Request, Reply>(endpoint: Endpoint<Request, Reply>): Endpoint<Request, Reply> {
  return { ...endpoint, isShared: true };
}

export type RequestOf<E> = E extends { request: Codec<infer Request> } ? Request : never;
export type ReplyOf<E> = E extends { reply: Codec<infer Reply> } ? Reply : never;

/** Longer than an append may take, so that the answer is the log's and not a timeout. */
const TIMEOUT_MS = 15_000;

export function endpointsOf(actor: ActorName) {
  return <Request extends Fields, Reply extends Fields>(
    name: string,
    request: Request,
    reply: Reply,
    timeoutMs = TIMEOUT_MS,
  ): Endpoint<Struct<Request>, Struct<Reply>> => ({
    actor,
    name,
    request: extensible(request),
    reply: extensible(reply),
    timeoutMs,
  });
}

/** Asks and answers in the name of one node. */
export class Messenger {
  constructor(
    readonly bus: Bus,
    readonly overlay: Buffer,
    /** The actors that run in this process. */
    readonly roles: readonly ActorName[] = ACTOR_NAMES,
  ) {}

  /** Without an overlay it asks this node's own actor, or for a shared endpoint any other if there is none. */
  async ask<Request, Reply>(
    endpoint: Endpoint<Request, Reply>,
    request: Request,
    overlay = endpoint.isShared && !this.roles.includes(endpoint.actor) ? null : this.overlay,
  ): Promise<Reply> {
    const body = encode(endpoint.request, request);
    const large = largeReplyOf(endpoint, request, this.bus.payloadBytesMax);
    const reply = await askService(
      this.bus,
      this.subjectOf(endpoint, overlay),
      body,
      endpoint.timeoutMs,
      large,
    );
    // Only a reply proves that the socket is done with it.
    discard(body);
    return decode(endpoint.reply, reply, 'reply');
  }

  /**
   * Nodes speak RLP. A request in JSON, as from `nats req`, gets its reply in JSON.
   * `onEncoded` may free what the reply was made of.
   */
  answer<Request, Reply>(
    endpoint: Endpoint<Request, Reply>,
    handler: (request: Request) => Promise<Reply> | Reply,
    onEncoded?: (reply: Reply) => void,
  ): ServiceEndpoint {
    return {
      name: endpoint.name,
      subject: this.subjectOf(endpoint, this.overlay),
      sharedSubject: endpoint.isShared ? this.subjectOf(endpoint, null) : null,
      async handle(body) {
        const isRlp = (body[0] ?? 0) >= 0xc0;
        const reply = await handler(
          isRlp
            ? decode(endpoint.request, body, 'request')
            : decodeJson(endpoint.request, jsonOf(body), 'request'),
        );
        const encoded = isRlp
          ? encode(endpoint.reply, reply)
          : Buffer.from(JSON.stringify(endpoint.reply.toJson(reply)));
        onEncoded?.(reply);
        return encoded;
      },
    };
  }

  private subjectOf({ actor, name }: { actor: ActorName; name: string }, overlay: Buffer | null): string {
    return this.bus.subject(actor, overlay ? hex(overlay) : 'any', name);
  }
}

function jsonOf(body: Buffer): unknown {
  return body.toString().trim() ? parseMessagesJson(body, 'The request, which is no RLP list,') : {};
}
