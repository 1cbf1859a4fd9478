import { at } from '../base/collections.ts';
import { allowManyListeners, pause } from '../base/native/platform.ts';
import { isRefusal, Refusal } from '../base/refusal.ts';
import type { HttpResponse, RequestBody } from './http-exchange.ts';
import { unreachable } from './http-exchange.ts';
import { Misrouted, proxyRefusal } from './proxy-answers.ts';
import { exchange } from './transport.ts';

export type RequestOptions = {
  headers?: Record<string, string>;
  body?: RequestBody;
  silenceMs?: number;
};
export type Query = Record<string, string | number | boolean | null | undefined>;

const SILENCE_MS_MAX = 120_000;
const JSON_BYTES_MAX = 64 * 1024 * 1024;
const RETRY_PAUSE_MS_MAX = 2000;
/** How long a client goes on waiting for its turn while none of its requests is let in. */
const THROTTLED_MS_MAX = 60_000;
const THROTTLED_PAUSE_MS_MAX = 10_000;

/** The node did nothing, and has asked for the request to come again after `waitMs`. */
class Throttled extends Refusal {
  constructor(
    message: string,
    readonly waitMs: number,
  ) {
    super('overloaded', message);
  }
}

export function withQuery(path: string, query: Query): string {
  const given = Object.entries(query).filter(([, value]) => value !== undefined && value !== null);
  return given.length === 0
    ? path
    : `${path}?${given.map(([name, value]) => `${name}=${encodeURIComponent(String(value))}`).join('&')}`;
}

export function retryPauseMs(failures: number): number {
  return Math.min(50 * 2 ** failures, RETRY_PAUSE_MS_MAX);
}

/**
 * The HTTP API of a cluster, through one node at a time. An error status is thrown as the node's own refusal.
 */
export class ApiClient {
  private current = 0;
  private lastAdmittedAt = 0;

  constructor(
    readonly nodes: readonly URL[],
    private readonly token?: string,
    readonly signal?: AbortSignal,
  ) {
    // Each request that is under way listens to it.
    if (signal) allowManyListeners(signal);
  }

  /** The node that is asked. */
  get base(): URL {
    return at(this.nodes, this.current);
  }

  get authorization(): Record<string, string> {
    const token = this.token?.trim();
    if (token && /[^\t -~\x80-\xff]/.test(token))
      throw new Refusal(
        'malformed',
        'The token has a character that no header can carry. Give the token alone.',
      );
    return token ? { authorization: `Bearer ${token}` } : {};
  }

  urlOf(path: string, base = this.base): URL {
    return new URL(base.pathname.replace(/\/$/, '') + path, base);
  }

  /** Turns to the next node, unless another request has done so since this one was asked. */
  leave(node: URL): void {
    if (node === this.base) this.current = (this.current + 1) % this.nodes.length;
  }

  /**
   * For work that can be repeated without effect. Each node is tried once, and then again while patience
   * lasts. Waiting under an access key's rate limit uses up no patience.
   */
  async retrying<T>(work: () => Promise<T>, timeoutMs = 0): Promise<T> {
    const startedAt = performance.now();
    for (let failures = 0, misrouted = 0, deadline = startedAt + timeoutMs; ; failures++) {
      const node = this.base;
      try {
        return await work();
      } catch (error) {
        misrouted = error instanceof Misrouted ? misrouted + 1 : 0;
        const waitMs = this.throttledFor(error, startedAt);
        if (waitMs !== null) deadline = performance.now() + waitMs + timeoutMs;
        const isSpent =
          misrouted >= this.nodes.length ||
          (failures + 1 >= this.nodes.length && performance.now() >= deadline);
        if (!isWorthRetrying(error) || isSpent || this.signal?.aborted) throw error;
        this.leave(node);
        if (failures + 1 >= this.nodes.length) await pause(waitMs ?? retryPauseMs(failures), this.signal);
      }
    }
  }

  /** For work that must not be done twice. It is sent again only if the node has turned it away unread. */
  async onceAdmitted<T>(work: () => Promise<T>): Promise<T> {
    for (const startedAt = performance.now(); ; ) {
      try {
        return await work();
      } catch (error) {
        const waitMs = this.throttledFor(error, startedAt);
        if (waitMs === null || this.signal?.aborted) throw error;
        await pause(waitMs, this.signal);
      }
    }
  }

  /** How long to wait, or null if this is no rate limit to wait for. Only a client with a token can have one. */
  private throttledFor(error: unknown, startedAt: number): number | null {
    const shutOutMs = performance.now() - Math.max(startedAt, this.lastAdmittedAt);
    if (!(error instanceof Throttled) || !this.token || shutOutMs > THROTTLED_MS_MAX) return null;
    // Requests that were turned away together should not all come back together.
    return error.waitMs * (1 + Math.random() / 2);
  }

  get<T>(path: string, options?: RequestOptions): Promise<T> {
    return this.retrying(() => this.json<T>('GET', path, options));
  }

  async json<T>(method: string, path: string, options?: RequestOptions): Promise<T> {
    const response = await this.send(method, path, options);
    const body = (await this.bodyOf(response)).toString();
    try {
      return JSON.parse(body);
    } catch {
      throw this.foreignAnswer(response, body);
    }
  }

  async send(
    method: string,
    path: string,
    { headers = {}, body, silenceMs = SILENCE_MS_MAX }: RequestOptions = {},
  ): Promise<HttpResponse> {
    const request = {
      method,
      headers: { ...headers, ...this.authorization },
      body,
      silenceMs,
      signal: this.signal,
    };
    const { response, abandon } = await exchange(this.urlOf(path), request);
    // No route that the client uses answers with a page.
    if ((response.statusCode ?? 0) < 300 && !isHtml(response)) {
      this.lastAdmittedAt = performance.now();
      return response;
    }
    const refusal = await this.refusalIn(response);
    abandon();
    if (refusal.reason !== 'overloaded') throw refusal;
    const seconds = Math.max(1, Number(response.headers['retry-after']) || 0);
    throw new Throttled(refusal.message, Math.min(seconds * 1000, THROTTLED_PAUSE_MS_MAX));
  }

  async bodyOf(response: HttpResponse): Promise<Buffer> {
    const pieces: Buffer[] = [];
    let size = 0;
    try {
      for await (const piece of response) {
        size += piece.length;
        if (size > JSON_BYTES_MAX) throw new Error('its answer is larger than 64 MiB');
        pieces.push(piece);
      }
    } catch (cause) {
      throw unreachable(this.base, cause);
    }
    return Buffer.concat(pieces);
  }

  async refusalIn(response: HttpResponse): Promise<Refusal> {
    const body = await this.bodyOf(response).then(String, () => '');
    try {
      // A gateway's own JSON error has a message too, but neither Skep's reason nor Bee's code.
      const { reason, code, message } = JSON.parse(body);
      if (typeof message === 'string' && (typeof reason === 'string' || code === response.statusCode))
        return Refusal.revive(reason, message);
    } catch {
      // Not Bee's error body, so not from a node.
    }
    return this.foreignAnswer(response, body);
  }

  private foreignAnswer({ statusCode: status = 0, headers }: HttpResponse, page: string): Refusal {
    const { server, location } = headers;
    return proxyRefusal(this.base.origin, {
      status,
      server: server?.toString(),
      location: location?.toString(),
      page,
    });
  }
}

/** Whether the same request may succeed later, or through another node. */
export function isWorthRetrying(error: unknown): error is Refusal {
  return error instanceof Misrouted || (isRefusal(error) && error.isTransient);
}

export function isHtml({ headers }: HttpResponse): boolean {
  return /^text\/html\b/i.test(String(headers['content-type']));
}
