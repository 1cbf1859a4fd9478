import type { FastifyRequest } from 'fastify';
import { parseHex, randomBytes } from '../../base/bytes.ts';
import { orThrow, quote, Refusal } from '../../base/refusal.ts';
import { parseJson } from '../../base/text/json-shape.ts';
import { choice, parseSwitch } from '../../base/text/units.ts';
import type { VersionTerms } from '../../cluster/protocol/vaults.ts';
import type { Codec } from '../../codec/codec.ts';
import { decodeJson, text } from '../../codec/codec.ts';
import { withDefault } from '../../codec/composite.ts';
import type { Attributes } from '../../events/vaults.ts';
import { readObject } from '../../formats/ethereum/ethereum-json.ts';
import { parseKey, parseVersionId, VERSION_ID_BYTES } from '../../formats/vaults/names.ts';
import { parseRetainUntil, RETENTION_MODES } from '../../formats/vaults/retention.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import { vaultFor, vaultsEverNamed } from '../../node/vaults/vaults.ts';
import type { Vault } from '../../rules/ledger/vaults/directory.ts';
import { checkMetadata, NO_ATTRIBUTES } from '../../rules/vaults/versions.ts';
import { holderOf, tenantOf } from '../http/access.ts';
import {
  contentTypeOf,
  header,
  param,
  query,
  requiredQuery,
  switchHeader,
  textBodyOf,
} from '../http/requests.ts';

// What the routes of vaults read from a request.

/** Keys stand in the query, because routers and proxies tidy paths, and `a//b` or `..` must arrive as they are. */
export async function objectOf(
  node: SkepNode,
  request: FastifyRequest,
): Promise<{ vault: Vault; key: string; versionId: string | null }> {
  return { ...namesOf(request), vault: await vaultOf(node, request) };
}

export function namesOf(request: FastifyRequest): { key: string; versionId: string | null } {
  return {
    key: parseKey(requiredQuery(request, 'key', String)),
    versionId: query(request, 'versionId', parseVersionId) ?? null,
  };
}

/** For erasures and their receipts, which outlast a vault. */
export function vaultsEverOf({ services }: SkepNode, request: FastifyRequest): AsyncGenerator<Vault> {
  return vaultsEverNamed(services, tenantOf(request), param(request, 'vault'));
}

export function vaultOf({ services }: SkepNode, request: FastifyRequest): Promise<Vault> {
  return vaultFor(services, tenantOf(request), param(request, 'vault'));
}

/** A mistyped name would otherwise be passed over, and `versionID` would erase every version. */
export function requireKnownQuery(request: FastifyRequest, ...names: string[]): void {
  const unknown = Object.keys(request.query as object).find((name) => !names.includes(name));
  if (unknown !== undefined)
    throw new Refusal(
      'malformed',
      `This route has no query parameter ${quote(unknown)}. It takes ${names.join(', ')}.`,
    );
}

export function bypassesGovernance(request: FastifyRequest): boolean {
  const isAsked = query(request, 'bypassGovernance', parseSwitch) ?? false;
  const key = holderOf(request)?.key;
  if (!isAsked || !key || key.bypassGovernance) return isAsked;
  throw new Refusal(
    'permission_denied',
    `The access key ${key.accessKeyId} may not bypass governance. Use one that may.`,
  );
}

/** The writer may choose the id of what it adds, so that a repeated request adds nothing. */
export function newVersionId(request: FastifyRequest): Buffer {
  const text = header(request, 'skep-version-id');
  return text === undefined
    ? randomBytes(VERSION_ID_BYTES)
    : parseHex(text, VERSION_ID_BYTES, 'header skep-version-id');
}

export function versionTermsOf(request: FastifyRequest, key: string): VersionTerms {
  const [until, mode] = [header(request, 'skep-retain-until'), header(request, 'skep-retain-mode')];
  const contentType = contentTypeOf(request) ?? '';
  if (!/^[ -~]{0,256}$/.test(contentType))
    throw new Refusal('malformed', 'A content type has at most 256 characters of ASCII.');
  return {
    key,
    versionId: newVersionId(request),
    attributes: { ...NO_ATTRIBUTES, contentType, metadata: metadataOf(request) },
    tags: [],
    retainUntil: until === undefined ? null : retainUntilOf(until),
    mode: mode === undefined ? null : choice(...RETENTION_MODES)(mode),
    legalHold: switchHeader(request, 'skep-legal-hold', false),
    conditions: { ifMatch: etagIn(request, 'if-match'), ifNoneMatch: etagIn(request, 'if-none-match') },
  };
}

/** A date before 1970 cannot be written down as a time, and is in the past like any other. */
export function retainUntilOf(text: string): number {
  return Math.max(0, parseRetainUntil(text));
}

/** A body of JSON. An empty one counts as an object with no members. */
export async function bodyAs<T>(request: FastifyRequest, codec: Codec<T>): Promise<T> {
  return decodeJson(codec, parseJson((await textBodyOf(request, 64)).trim() || '{}', 'The body'), 'body');
}

/** For a member of a change, which is undefined if it is left out. */
export function unlessOmitted<T>(codec: Codec<T>): Codec<T | undefined> {
  return withDefault(codec as Codec<T | undefined>, undefined);
}

function metadataOf(request: FastifyRequest): Attributes['metadata'] {
  const written = header(request, 'skep-metadata');
  if (written === undefined) return [];
  let json: string;
  try {
    json = decodeURIComponent(written);
  } catch (cause) {
    throw new Refusal(
      'malformed',
      'The header skep-metadata must be a JSON object, percent-encoded as UTF-8.',
      { cause },
    );
  }
  const anyText = text(Number.MAX_SAFE_INTEGER);
  const metadata = Object.entries(
    readObject(parseJson(json, 'The header skep-metadata'), 'skep-metadata'),
  ).map(([name, value]) => ({
    name: decodeJson(anyText, name, 'skep-metadata'),
    value: decodeJson(anyText, value, `skep-metadata ${quote(name)}`),
  }));
  return orThrow(checkMetadata(metadata) ?? metadata);
}

function etagIn(request: FastifyRequest, name: string): string | null {
  const written = header(request, name)?.trim();
  if (written === undefined) return null;
  const etag = /^"?([\w*-]{1,80})"?$/.exec(written)?.[1];
  if (etag) return etag;
  throw new Refusal('malformed', `The header ${name} takes one ETag, or *.`);
}
