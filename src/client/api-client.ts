import { request as httpRequest, type IncomingMessage } from 'node:http';
import { request as httpsRequest } from 'node:https';
import type { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { codeOf, messageOf, Refusal } from '../refusal.ts';

export type RequestOptions = { headers?: Record<string, string>; body?: Readable | string };

const SILENCE_MS_MAX = 120_000;

/** A node's HTTP API, with streamed bodies. An error status is thrown as the node's own refusal. */
export class ApiClient {
  constructor(
    private readonly base: URL,
    private readonly token?: string,
    private readonly signal?: AbortSignal,
  ) {}

  async json<T>(method: string, path: string, options?: RequestOptions): Promise<T> {
    const body = await buffer(await this.send(method, path, options)).catch((cause) => {
      throw this.unreachable(cause);
    });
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
    { headers = {}, body }: RequestOptions = {},
  ): Promise<IncomingMessage> {
    const url = new URL(this.base.pathname.replace(/\/$/, '') + path, this.base);
    const request = (url.protocol === 'https:' ? httpsRequest : httpRequest)(url, {
      method,
      headers: { ...headers, ...(this.token ? { authorization: `Bearer ${this.token}` } : {}) },
      timeout: SILENCE_MS_MAX,
      signal: this.signal,
    });
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      request.on('response', resolve).on('error', (cause) => reject(this.unreachable(cause)));
      request.on('timeout', () => request.destroy(new Error('it has been silent for two minutes')));
      if (typeof body === 'object')
        body
          .on('error', (cause) => {
            reject(cause);
            request.destroy();
          })
          .pipe(request);
      else request.end(body);
    });
    if ((response.statusCode ?? 0) < 300) return response;
    const refusal = await this.refusalIn(response);
    request.destroy();
    throw refusal;
  }

  private async refusalIn(response: IncomingMessage): Promise<Refusal> {
    try {
      const { reason, message } = JSON.parse((await buffer(response)).toString());
      if (typeof message === 'string') return Refusal.revive(reason, message);
    } catch {
      // Not Bee's error body, so not from a node.
    }
    return new Refusal(
      'no_answer',
      `${this.base.origin} answered ${response.statusCode}, unlike a Skep node. Check --api.`,
    );
  }

  private unreachable(cause: unknown): Refusal {
    const problem =
      codeOf(cause) === 'ECONNREFUSED'
        ? `No node answers at ${this.base.origin}. Start one with "skep start", or name another with --api.`
        : `The request to ${this.base.origin} failed: ${messageOf(cause)}. Check the node and try again.`;
    return new Refusal('no_answer', problem, { cause });
  }
}
