import type { FastifyRequest } from 'fastify';
import { parseHex } from '../../base/bytes.ts';
import { collect } from '../../base/collections.ts';
import { isRefusal, messageOf, quote, Refusal } from '../../base/refusal.ts';
import { decodeText } from '../../base/text/encodings.ts';
import { parseJson } from '../../base/text/json-shape.ts';
import { parseSwitch, wholeNumber } from '../../base/text/units.ts';
import { parseReference } from '../../formats/swarm/chunk.ts';

// Reading what a request says, with a 400 that names the part that is wrong.

const JSON_KIB_MAX = 64;
export const BINARY = 'application/octet-stream';

function parsed<T>(what: string, text: string, parse: (text: string) => T): T {
  try {
    return parse(text);
  } catch (cause) {
    throw new Refusal('malformed', `Invalid ${what}. ${messageOf(cause)}`, { cause });
  }
}

export function param(request: FastifyRequest, name: string): string {
  return (request.params as Record<string, string>)[name] ?? '';
}

export function numberParam(request: FastifyRequest, name: string, max: number): number {
  return parsed(name, param(request, name), wholeNumber(0, max));
}

export function header(request: FastifyRequest, name: string): string | undefined {
  return request.headers[name]?.toString();
}

export function parsedHeader<T>(
  request: FastifyRequest,
  name: string,
  parse: (text: string) => T,
): T | undefined {
  const text = header(request, name);
  return text === undefined ? undefined : parsed(`header ${name}`, text, parse);
}

export function switchHeader(request: FastifyRequest, name: string, fallback: boolean): boolean {
  return parsedHeader(request, name, parseSwitch) ?? fallback;
}

export function query<T>(request: FastifyRequest, name: string, parse: (text: string) => T): T | undefined {
  const text = (request.query as Record<string, string | string[] | undefined>)[name];
  if (Array.isArray(text)) throw new Refusal('malformed', `The query gives ${name} twice. Give it once.`);
  if (text?.includes('%')) requireDecoded(request, name, text);
  return text === undefined ? undefined : parsed(`query parameter ${name}`, text, parse);
}

/** The router leaves a value undecoded if its escapes are not UTF-8, and it would be stored with them. */
function requireDecoded({ url }: FastifyRequest, name: string, text: string): void {
  const written = url
    .slice(url.indexOf('?') + 1)
    .replaceAll('+', ' ')
    .split('&');
  if (/%[0-9a-f]{2}/i.test(text) && written.includes(`${name}=${text}`))
    throw new Refusal(
      'malformed',
      `Invalid query parameter ${name}: ${quote(text)} is not percent-encoded UTF-8. Encode it so, with %25 for a percent sign.`,
    );
}

export function referenceParam(request: FastifyRequest): Buffer {
  return referenceIn(param(request, 'reference'));
}

export function referenceIn(text: string): Buffer {
  if (/^[\w-]+(\.[\w-]+)+$/.test(text)) throw notBuilt('Names from ENS');
  return parseReference(text);
}

export function numberHeader(request: FastifyRequest, name: string): number {
  return parsed(`header ${name}`, header(request, name) ?? '0', wholeNumber(0));
}

export function batchHeader(request: FastifyRequest): Buffer {
  const text = header(request, 'swarm-postage-batch-id');
  if (text !== undefined) return parseHex(text, 32, 'batch id in swarm-postage-batch-id');
  throw new Refusal(
    'malformed',
    'The header swarm-postage-batch-id is missing. Name a batch from GET /stamps, or buy one with POST /stamps/{amount}/{depth}.',
  );
}

export function notBuilt(feature: string, headerName?: string): Refusal {
  return new Refusal(
    'not_built',
    `${feature} are not supported.${headerName ? ` Leave out ${headerName}.` : ''}`,
  );
}

/** For routes that store content and cannot protect it. To ignore the header would publish that content. */
export function refuseAccessControl(request: FastifyRequest): void {
  const name = header(request, 'swarm-act-history-address') ? 'swarm-act-history-address' : 'swarm-act';
  if (name !== 'swarm-act' || switchHeader(request, name, false))
    throw notBuilt('Access control tries on this route', name);
}

const bodyChecks = new WeakMap<FastifyRequest['raw'], (size: number) => void>();

/** `check` hears the size of the body so far, and may throw. */
export function watchBody({ raw }: FastifyRequest, check: (size: number) => void): void {
  bodyChecks.set(raw, check);
}

/** The body as it arrives. Leaving it early keeps the connection, so that the refusal gets through. */
export function bodyOf(
  { raw, headers }: FastifyRequest,
  bytesMax: number,
  limit: string,
): AsyncIterable<Buffer> {
  const tooLarge = (): Refusal => new Refusal('too_large', `The body is too large: ${limit}.`);
  if (Number(headers['content-length']) > bytesMax) throw tooLarge();
  if ((headers['content-encoding'] ?? 'identity') !== 'identity')
    throw notBuilt('Compressed bodies', 'content-encoding');
  if (/gzip|deflate|compress|br/i.test(headers['transfer-encoding'] ?? ''))
    throw notBuilt('Compressed bodies', 'transfer-encoding');
  // A part of a file would be stored as if it were the whole.
  if (headers['content-range'] !== undefined) throw notBuilt('Uploads in parts', 'content-range');
  return (async function* () {
    let size = 0;
    try {
      for await (const piece of raw.iterator({ destroyOnReturn: false })) {
        size += piece.length;
        if (size > bytesMax) break;
        bodyChecks.get(raw)?.(size);
        yield piece;
      }
    } catch (cause) {
      if (isRefusal(cause)) throw cause;
      throw new Refusal('upload_aborted', 'The connection ended before the body did. Send it again.', {
        cause,
      });
    }
    if (size > bytesMax) throw tooLarge();
  })();
}

export async function textBodyOf(request: FastifyRequest, kibibytesMax: number): Promise<string> {
  const pieces = await collect(
    bodyOf(request, kibibytesMax * 1024, `this route takes at most ${kibibytesMax} KiB`),
  );
  return decodeText(Buffer.concat(pieces), 'The body');
}

export async function jsonBodyOf(request: FastifyRequest): Promise<unknown> {
  return parseJson(await textBodyOf(request, JSON_KIB_MAX), 'The body');
}

const BODY_BYTES_HELD_MAX = 64 * 1024 * 1024;
let bodyBytesHeld = 0;

/** For bodies that are large and must be read whole. All of them share one budget of memory. */
export async function withWholeBody<T>(
  source: AsyncIterable<Buffer> | Buffer[],
  use: (body: Buffer) => Promise<T>,
): Promise<T> {
  const pieces: Buffer[] = [];
  let held = 0;
  try {
    for await (const piece of source) {
      held += piece.length;
      bodyBytesHeld += piece.length;
      if (bodyBytesHeld > BODY_BYTES_HELD_MAX)
        throw new Refusal('overloaded', 'Too many large requests are under way. Try again shortly.');
      pieces.push(piece);
    }
    return await use(Buffer.concat(pieces.splice(0)));
  } finally {
    bodyBytesHeld -= held;
  }
}

/** Bodies are bytes whatever they are labelled, and each route reads its own. So the router is not told. */
export function hideContentType({ headers }: FastifyRequest): void {
  headers['x-labelled-type'] = headers['content-type'];
  delete headers['content-type'];
}

export function contentTypeOf(request: FastifyRequest): string | undefined {
  return header(request, 'x-labelled-type');
}

export function requiredQuery<T>(request: FastifyRequest, name: string, parse: (text: string) => T): T {
  const value = query(request, name, parse);
  if (value === undefined) throw new Refusal('malformed', `The query parameter ${name} is missing.`);
  return value;
}
