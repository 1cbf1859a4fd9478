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

export function unreachable({ origin, protocol }: URL, cause: unknown): Refusal {
  const code = String(codeOf(cause));
  const problem =
    code === 'ECONNREFUSED'
      ? `No node answers at ${origin}. Start one with "skep start", or name another with --api.`
      : `The request to ${origin} failed: ${messageOf(cause)}. ${remedyFor(code, protocol)}`;
  return new Refusal('no_answer', problem, { cause });
}

function remedyFor(code: string, protocol: string): string {
  if (/^UNABLE_TO_|SELF_SIGNED/.test(code))
    return "Name the file of its certificate's authority in NODE_EXTRA_CA_CERTS.";
  if (code === 'ERR_TLS_CERT_ALTNAME_INVALID') return 'Give --api with a host name that its certificate has.';
  if (code === 'CERT_HAS_EXPIRED') return "Renew the node's certificate.";
  const mayNeedTls = code === 'ECONNRESET' && protocol === 'http:';
  return `Check the node and try again.${mayNeedTls ? ' If it has TLS, give its address with https://.' : ''}`;
}

export function silence(milliseconds: number): Error {
  return new Error(`it has been silent for ${milliseconds / 1000} s`);
}
