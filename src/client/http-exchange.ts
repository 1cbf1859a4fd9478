import { codeOf, messageOf, Refusal } from '../base/refusal.ts';

// One HTTP request and its answer. `transport.ts` makes it with Node's means, and `transport.browser.ts` with a browser's.

export type RequestBody = AsyncIterable<Uint8Array> | Buffer | string;

/** It fails once the other side has been silent for `silenceMs`. */
export type HttpRequest = {
  method: string;
  headers: Record<string, string>;
  body: RequestBody | undefined;
  silenceMs: number;
  signal: AbortSignal | undefined;
};

export type HttpResponse = AsyncIterable<Buffer> & {
  statusCode?: number | undefined;
  headers: Partial<
    Record<'content-type' | 'server' | 'location' | 'retry-after', string | string[] | undefined>
  >;
};

/** `abandon` ends it, with whatever is still unsent or unread. */
export type HttpExchange = { response: HttpResponse; abandon(): void };

/** A proxy may hang up on a large body before its 413 can be read. */
export function cutOff({ origin }: URL, cause: unknown): Refusal {
  const problem = `${origin} closed the connection while the request was being sent (${messageOf(cause)}).`;
  const remedy = "Check the node and try again. If it is behind a proxy, check the proxy's body limit.";
  return new Refusal('no_answer', `${problem} ${remedy}`, { cause });
}

export function unreachable({ origin }: URL, cause: unknown): Refusal {
  const problem =
    codeOf(cause) === 'ECONNREFUSED'
      ? `No node answers at ${origin}. Start one with "skep start", or name another with --api.`
      : `The request to ${origin} failed: ${messageOf(cause)}. Check the node and try again.`;
  return new Refusal('no_answer', problem, { cause });
}

export function silence(milliseconds: number): Error {
  return new Error(`it has been silent for ${milliseconds / 1000} s`);
}
