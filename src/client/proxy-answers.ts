import { quote, type Reason, Refusal } from '../base/refusal.ts';

const SEE_MANUAL = 'See "Behind a proxy" in docs/deployment.md.';
const PAGE_START_LENGTH = 4096;

/** An answer that no node gave. `server` and `location` are its headers, and `page` is its body. */
export type ForeignAnswer = {
  status: number;
  server?: string | undefined;
  location?: string | undefined;
  page?: string;
};

/**
 * What stands at the API's address is set up wrongly. Another address may do, but asking this one again will
 * not.
 */
export class Misrouted extends Refusal {
  constructor(message: string, reason: Reason = 'no_answer') {
    super(reason, message);
  }
}

/** Names the cause and the remedy of an answer that came from a proxy, or from some other server. */
export function proxyRefusal(origin: string, answer: ForeignAnswer): Refusal {
  const { status, server, location, page = '' } = answer;
  const said = `${status}${server ? ` from ${quote(server, 40)}` : ''}`;
  const proxy = `A proxy at ${origin}`;
  if (status === 413) {
    const remedy = 'Raise its body limit, which in nginx is client_max_body_size.';
    return new Misrouted(
      `${proxy} refused the request as too large (${said}). ${remedy} ${SEE_MANUAL}`,
      'too_large',
    );
  }
  if (
    [414, 431].includes(status) ||
    (status === 400 && /Header.* Too Large/i.test(page.slice(0, PAGE_START_LENGTH)))
  ) {
    const remedy = 'Raise its limit, which in nginx is large_client_header_buffers.';
    return new Misrouted(
      `${proxy} refused the request's headers as too large (${said}). ${remedy} ${SEE_MANUAL}`,
    );
  }
  if (status === 408 || status === 504) {
    const remedy = `The node may still carry the request out. Check the node and the proxy's timeouts. ${SEE_MANUAL}`;
    return new Refusal('no_answer', `${proxy} timed out waiting (${said}). ${remedy}`);
  }
  if (status === 429) {
    return new Refusal(
      'no_answer',
      `${proxy} limits the rate of requests (${said}). Try again later, or raise its limit.`,
    );
  }
  if (status >= 500) {
    const remedy = "Check that the node is running, and that the proxy has the node's address.";
    return new Refusal('no_answer', `${proxy} got no answer from the node behind it (${said}). ${remedy}`);
  }
  if ([401, 403, 407].includes(status)) {
    const remedy =
      "Let this client through it, and have it pass on the Authorization header, which holds the API's token.";
    return new Misrouted(`${proxy} denies access (${said}). ${remedy}`);
  }
  if (status >= 300 && status < 400) {
    const target = location ? ` to ${quote(location, 200)}` : '';
    const remedy =
      "Skep follows no redirect, so that its token goes nowhere else. Give the API's own URL in --api.";
    return new Misrouted(`${origin} answered with a redirect${target} (${said}). ${remedy}`);
  }
  if (status === 400 && /HTTP request.* HTTPS/i.test(page.slice(0, PAGE_START_LENGTH))) {
    return new Misrouted(`${origin} expects TLS (${said}). Begin the URL in --api with https://.`);
  }
  const title = /<title>([^<]+)</i.exec(page.slice(0, PAGE_START_LENGTH))?.[1]?.trim();
  const what = /^\s*</.test(page) ? `an HTML page${title ? `, ${quote(title)}` : ''}` : 'something else';
  const remedy = 'Check --api, and that no proxy or login page stands in the way.';
  return new Misrouted(`${origin} does not answer like a Skep node, but with ${what} (${said}). ${remedy}`);
}

/** The node answered a WebSocket's handshake as a plain request, so it never saw the upgrade. */
export function missingUpgrade(origin: string, status: number): Refusal {
  return new Misrouted(
    `${origin} answered ${status} instead of upgrading to a WebSocket. A proxy before the node must pass on the ` +
      `Upgrade and Connection headers, over HTTP/1.1. ${SEE_MANUAL}`,
  );
}
