import { asBuffer } from '../base/bytes.ts';
import { messageOf } from '../base/refusal.ts';
import type { HttpExchange, HttpRequest, HttpResponse } from './http-exchange.ts';
import { silence, unreachable } from './http-exchange.ts';

const UPLOAD_BYTES_PER_MS_MIN = 10;

export async function exchange(
  url: URL,
  { method, headers, body, silenceMs, signal }: HttpRequest,
): Promise<HttpExchange> {
  // Browsers stream a request only over HTTP/2, and a node speaks HTTP/1.1.
  const whole =
    body === undefined || typeof body === 'string' || Buffer.isBuffer(body) ? body : await blobOf(body);
  const ended = new AbortController();
  /** A page cannot see an upload's progress, so the time to send a large one is allowed for on top. */
  const watching = async <T>(step: Promise<T>, extraMs = 0): Promise<T> => {
    const timer = setTimeout(() => ended.abort(silence(silenceMs)), silenceMs + extraMs);
    return step.finally(() => clearTimeout(timer));
  };
  const request = {
    method,
    headers,
    body: (whole ?? null) as string | null,
    signal: AbortSignal.any([ended.signal, ...(signal ? [signal] : [])]),
  };
  const bytes = whole instanceof Blob ? whole.size : (whole?.length ?? 0);
  const answer = await watching(fetch(url, request), bytes / UPLOAD_BYTES_PER_MS_MIN).catch((cause) => {
    const hint =
      ended.signal.aborted || signal?.aborted
        ? ''
        : ", or this page's origin is not in the node's --cors-origins";
    throw unreachable(url, new Error(`${messageOf(cause)}${hint}`, { cause }));
  });
  const reader = answer.body?.getReader();
  const response: HttpResponse = {
    statusCode: answer.status,
    headers: Object.fromEntries(answer.headers),
    async *[Symbol.asyncIterator]() {
      for (
        let read = reader && (await watching(reader.read()));
        read && !read.done;
        read = reader && (await watching(reader.read()))
      )
        yield asBuffer(read.value);
    },
  };
  return { response, abandon: () => ended.abort() };
}

/** A source may use its buffer again, and a blob copies it. */
async function blobOf(pieces: AsyncIterable<Uint8Array>): Promise<Blob> {
  const blobs: Blob[] = [];
  for await (const piece of pieces) blobs.push(new Blob([piece as Uint8Array<ArrayBuffer>]));
  return new Blob(blobs);
}
