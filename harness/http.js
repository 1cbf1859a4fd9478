import { Agent, request } from 'node:http';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';

const agent = new Agent({ keepAlive: true });

/** Resolves with the response as a stream. A body is a Buffer, a string or an iterable of Buffers. */
export function send(url, { method = 'GET', headers = {}, body, signal } = {}) {
  return new Promise((resolve, reject) => {
    const outgoing = request(url, { method, headers, agent, signal }, resolve).on('error', reject);
    if (body === undefined || typeof body === 'string' || Buffer.isBuffer(body)) outgoing.end(body);
    else
      Readable.from(body)
        .on('error', (error) => outgoing.destroy(error))
        .pipe(outgoing);
  });
}

export async function call(url, options) {
  const response = await send(url, options);
  const body = await buffer(response);
  const isJson = body.length > 0 && response.headers['content-type']?.includes('json');
  return {
    status: response.statusCode,
    headers: response.headers,
    body,
    json: isJson ? JSON.parse(body) : undefined,
  };
}
