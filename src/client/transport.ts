import { request as httpRequest, type IncomingMessage } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { Readable } from 'node:stream';
import { codeOf } from '../base/refusal.ts';
import type { HttpExchange, HttpRequest } from './http-exchange.ts';
import { cutOff, silence, unreachable } from './http-exchange.ts';

export async function exchange(
  url: URL,
  { method, headers, body, silenceMs, signal }: HttpRequest,
): Promise<HttpExchange> {
  const request = (url.protocol === 'https:' ? httpsRequest : httpRequest)(url, {
    method,
    headers,
    timeout: silenceMs,
    signal,
  });
  const response = await new Promise<IncomingMessage>((resolve, reject) => {
    request.on('response', resolve).on('error', (cause) => {
      const isCutOff = !request.writableFinished && ['EPIPE', 'ECONNRESET'].includes(String(codeOf(cause)));
      reject(isCutOff && body !== undefined ? cutOff(url, cause) : unreachable(url, cause));
    });
    request.on('timeout', () => request.destroy(silence(silenceMs)));
    if (body === undefined || typeof body === 'string' || Buffer.isBuffer(body))
      return void request.end(body);
    Readable.from(body, { objectMode: false })
      .on('error', (cause) => {
        reject(cause);
        request.destroy();
      })
      .pipe(request);
  });
  return { response, abandon: () => request.destroy() };
}
