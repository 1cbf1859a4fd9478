import { request as httpRequest, type IncomingMessage } from 'node:http';
import { request as httpsRequest } from 'node:https';
import type { Readable } from 'node:stream';
import { setTimeout as delay } from 'node:timers/promises';
import { at } from '../collections.ts';
import { codeOf, isRefusal, messageOf, Refusal } from '../refusal.ts';

export type RequestOptions = {
  headers?: Record<string, string>;
  body?: Readable | Buffer | string;
  silenceMs?: number;
};
export type Query = Record<string, string | number | boolean | null | undefined>;

const SILENCE_MS_MAX = 120_000;
const JSON_BYTES_MAX = 64 * 1024 * 1024;
const RETRY_PAUSE_MS_MAX = 2000;

export function withQuery(path: string, query: Query): string {
  const given = Object.entries(query).filter(([, value]) => value !== undefined && value !== null);
  return given.length === 0
    ? path
    : `${path}?${given.map(([name, value]) => `${name}=${encodeURIComponent(String(value))}`).join('&')}`;
}

export function retryPauseMs(failures: number): number {
  return Math.min(50 * 2 ** failures, RETRY_PAUSE_MS_MAX);
}

/** The HTTP API of a cluster, through one node at a time. An error status is thrown as the node's own refusal. */
export class ApiClient {
  private current = 0;

  constructor(
    readonly nodes: readonly URL[],
    private readonly token?: string,
    readonly signal?: AbortSignal,
  ) {}

  /** The node that is asked. */
  get base(): URL {
    return at(this.nodes, this.current);
  }

  get authorization(): Record<string, string> {
    return this.token ? { authorization: `Bearer ${this.token}` } : {};
  }

  urlOf(path: string, base = this.base): URL {
    return new URL(base.pathname.replace(/\/$/, '') + path, base);
  }

  /** Turns to the next node, unless another request has done so since this one was asked. */
  leave(node: URL): void {
    if (node === this.base) this.current = (this.current + 1) % this.nodes.length;
  }

  /** For work that can be repeated without effect. Each node is tried once, and then again while patience lasts. */
  async retrying<T>(work: () => Promise<T>, patienceMs = 0): Promise<T> {
    for (let failures = 0, deadline = performance.now() + patienceMs; ; failures++) {
      const node = this.base;
      try {
        return await work();
      } catch (error) {
        const isSpent = failures + 1 >= this.nodes.length && performance.now() >= deadline;
        if (!isRefusal(error) || !error.isTransient || isSpent || this.signal?.aborted) throw error;
        this.leave(node);
        if (failures + 1 >= this.nodes.length) await delay(retryPauseMs(failures));
      }
    }
  }

  get<T>(path: string, options?: RequestOptions): Promise<T> {
    return this.retrying(() => this.json<T>('GET', path, options));
  }

  async json<T>(method: string, path: string, options?: RequestOptions): Promise<T> {
    const body = await this.bodyOf(await this.send(method, path, options));
    try {
      return JSON.parse(body.toString());
    } catch (cause) {
      throw new Refusal('no_answer', `${this.base.origin} does not answer like a Skep node. Check --api.`, {
        cause,
      });
    }
  }

  async send(
    method: string,
    path: string,
    { headers = {}, body, silenceMs = SILENCE_MS_MAX }: RequestOptions = {},
  ): Promise<IncomingMessage> {
    const url = this.urlOf(path);
    const request = (url.protocol === 'https:' ? httpsRequest : httpRequest)(url, {
      method,
      headers: { ...headers, ...this.authorization },
      timeout: silenceMs,
      signal: this.signal,
    });
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      request.on('response', resolve).on('error', (cause) => reject(unreachable(url, cause)));
      request.on('timeout', () => request.destroy(new Error(`it has been silent for ${silenceMs / 1000} s`)));
      if (body === undefined || typeof body === 'string' || Buffer.isBuffer(body))
        return void request.end(body);
      body.on('error', (cause) => {
        reject(cause);
        request.destroy();
      });
      body.pipe(request);
    });
    if ((response.statusCode ?? 0) < 300) return response;
    const refusal = await this.refusalIn(response);
    request.destroy();
    throw refusal;
  }

  async bodyOf(response: IncomingMessage): Promise<Buffer> {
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

  async refusalIn(response: IncomingMessage): Promise<Refusal> {
    try {
      const { reason, message } = JSON.parse((await this.bodyOf(response)).toString());
      if (typeof message === 'string') return Refusal.revive(reason, message);
    } catch {
      // Not Bee's error body, so not from a node.
    }
    return new Refusal(
      'no_answer',
      `${this.base.origin} answered ${response.statusCode}, unlike a Skep node. Check --api.`,
    );
  }
}

export function unreachable({ origin }: URL, cause: unknown): Refusal {
  const problem =
    codeOf(cause) === 'ECONNREFUSED'
      ? `No node answers at ${origin}. Start one with "skep start", or name another with --api.`
      : `The request to ${origin} failed: ${messageOf(cause)}. Check the node and try again.`;
  return new Refusal('no_answer', problem, { cause });
}
