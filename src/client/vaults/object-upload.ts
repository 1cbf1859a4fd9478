import { asBuffer, hex, randomBytes } from '../../base/bytes.ts';
import { quote, Refusal } from '../../base/refusal.ts';
import type { RedundancyLevel } from '../../formats/swarm/redundancy/levels.ts';
import { VERSION_ID_BYTES } from '../../formats/vaults/names.ts';
import type { ObjectReport } from '../../formats/vaults/reports.ts';
import { parseRetainUntil, type RetentionMode } from '../../formats/vaults/retention.ts';
import type { RequestOptions } from '../api-client.ts';
import { checkOptions, type OptionKinds } from '../options.ts';
import { redundancyHeader } from '../redundancy.ts';
import type { VaultRoutes } from './routes.ts';

/** A stream is sent once. Give a function that opens it, and it can be sent again after a failure. */
export type ObjectData = Uint8Array | string | AsyncIterable<Uint8Array> | (() => AsyncIterable<Uint8Array>);

export type PutObjectOptions = {
  /** Exactly how much a stream will bring, so that a quota can refuse it before it is sent. */
  size?: number | undefined;
  contentType?: string | undefined;
  metadata?: Record<string, string> | undefined;
  encrypt?: boolean | undefined;
  /** The level of erasure coding, from 0 to 4. By default it is the node's. */
  redundancy?: RedundancyLevel | undefined;
  /** By default the version gets its vault's retention. Text is an ISO 8601 date or time. */
  retainUntil?: Date | string | undefined;
  mode?: RetentionMode | undefined;
  legalHold?: boolean | undefined;
  /** The ETag that the current version must have, or `*` for any. */
  ifMatch?: string | undefined;
  /** `*` stores it only if the key has no current version. */
  ifNoneMatch?: string | undefined;
  /** How long to go on trying after a failure that may pass. By default each node is tried once. */
  retryMs?: number | undefined;
};

const OPTION_KINDS: OptionKinds<PutObjectOptions> = {
  size: 'number',
  contentType: 'string',
  metadata: 'object',
  encrypt: 'boolean',
  redundancy: 'number',
  retainUntil: ['string', 'object'],
  mode: 'string',
  legalHold: 'boolean',
  ifMatch: 'string',
  ifNoneMatch: 'string',
  retryMs: 'number',
};

/** A request that names its new version can be sent again, through any node, and makes no second one. */
export function freshVersionHeader(): Record<string, string> {
  return { 'skep-version-id': hex(randomBytes(VERSION_ID_BYTES)) };
}

export function isoTimeOf(time: Date | string): string {
  const date = new Date(typeof time === 'string' ? parseRetainUntil(time) : time);
  if (time !== null && !Number.isNaN(date.getTime())) return date.toISOString();
  throw new Refusal('malformed', 'The end of the retention is no valid date. Give one such as 2033-12-31.');
}

export function parseContentType(text: string): string {
  if (text.length <= 256 && /^[\w!#$&^.+-]+\/[\w!#$&^.+-]+( *;[ -~]*)?$/.test(text)) return text;
  throw new Refusal('malformed', `${quote(text)} is no content type. Give one such as application/pdf.`);
}

export function uploadObject(
  routes: VaultRoutes,
  path: string,
  data: ObjectData,
  options: PutObjectOptions,
): Promise<ObjectReport> {
  checkOptions(options, OPTION_KINDS);
  const headers = headersOf(options);
  const { size, retryMs } = options;
  if (typeof data === 'string' || data instanceof Uint8Array) {
    const body = typeof data === 'string' ? Buffer.from(data) : asBuffer(data);
    return routes.repeatable('PUT', path, { headers, body }, retryMs);
  }
  if (typeof data !== 'function' && !(Symbol.asyncIterator in Object(data)))
    throw new Refusal(
      'malformed',
      'The content must be text, bytes, a stream, or a function that opens one.',
    );
  if (size !== undefined && !(Number.isSafeInteger(size) && size >= 0))
    throw new Refusal('malformed', `The size ${size} is not valid. Give a number of bytes.`);
  const requestFor = (stream: AsyncIterable<Uint8Array>): RequestOptions =>
    size === undefined
      ? { headers, body: stream }
      : { headers: { ...headers, 'content-length': String(size) }, body: ofExactSize(stream, size) };
  return typeof data === 'function'
    ? routes.repeatable('PUT', path, () => requestFor(data()), retryMs)
    : routes.once('PUT', path, requestFor(data));
}

function headersOf(options: PutObjectOptions): Record<string, string> {
  const { contentType = 'application/octet-stream', metadata, retainUntil } = options;
  const given = Object.entries({
    'content-type': parseContentType(contentType),
    'skep-metadata': metadata && encodeURIComponent(JSON.stringify(metadata)),
    'skep-retain-until': retainUntil === undefined ? undefined : isoTimeOf(retainUntil),
    'skep-retain-mode': options.mode,
    'skep-legal-hold': options.legalHold ? 'true' : undefined,
    'swarm-encrypt': options.encrypt ? 'true' : undefined,
    'if-match': options.ifMatch,
    'if-none-match': options.ifNoneMatch,
  }).filter((header): header is [string, string] => header[1] !== undefined);
  return { ...Object.fromEntries(given), ...redundancyHeader(options.redundancy), ...freshVersionHeader() };
}

/**
 * The node stores the version as soon as it has the last byte. So the last piece waits until the source has
 * ended, and a source that fails at its end or brings more leaves no version.
 */
async function* ofExactSize(source: AsyncIterable<Uint8Array>, size: number): AsyncGenerator<Uint8Array> {
  let count = 0;
  let last: Uint8Array | undefined;
  for await (const piece of source) {
    count += piece.length;
    if (count > size) break;
    if (count < size) yield piece;
    else if (piece.length > 0) last = Buffer.from(piece);
  }
  if (count !== size) {
    const problem = `The content has ${count < size ? `only ${count}` : 'more'} bytes, but its size was given as ${size}.`;
    throw new Refusal('malformed', `${problem} Nothing was stored. Give the exact size, or none.`);
  }
  if (last) yield last;
}
