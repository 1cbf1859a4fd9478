import type { FastifyRequest } from 'fastify';
import { hex } from '../../base/bytes.ts';
import { collect } from '../../base/collections.ts';
import { orThrow, Refusal } from '../../base/refusal.ts';
import { parseByteRange, parseSwitch, wholeNumber } from '../../base/text/units.ts';
import { VAULTS } from '../../cluster/protocol/vaults.ts';
import { bool, decodeJson, oneOf, text } from '../../codec/codec.ts';
import { optional, struct } from '../../codec/composite.ts';
import { erasureReason } from '../../events/stamps.ts';
import { hashOfContent, isDeleteMarker, shownVersionId } from '../../events/vaults.ts';
import { parseKey } from '../../formats/vaults/names.ts';
import type { ObjectPage, ObjectReport, RemovalReport } from '../../formats/vaults/reports.ts';
import { RETENTION_MODES } from '../../formats/vaults/retention.ts';
import { eraseFile } from '../../node/erasure/files.ts';
import { eraseVersions } from '../../node/erasure/objects.ts';
import { objectReceipt } from '../../node/evidence/vault-receipts.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import { objectReporter, openVersion, wholeReport } from '../../node/vaults/objects.ts';
import { wherePresent } from '../../node/vaults/vaults.ts';
import { LISTED_VERSIONS_MAX, listingQuery } from '../../projections/vaults/listing.ts';
import { RECEIPT_VERSION } from '../../proofs/receipt-format.ts';
import type { Vault } from '../../rules/ledger/vaults/directory.ts';
import type { Version } from '../../rules/vaults/versions.ts';
import { checkLockTerms } from '../../rules/vaults/versions.ts';
import { fetcherFor, sendFile } from '../bee/downloads.ts';
import { uploadLevelOf } from '../bee/redundancy.ts';
import { fileBodyOf, isEncrypted } from '../bee/uploads.ts';
import { BINARY, numberHeader, query, referenceParam, refuseAccessControl } from '../http/requests.ts';
import type { Routes } from '../http/routes.ts';
import { forTenants } from '../http/routes.ts';
import { answerTo } from '../skep/proof-routes.ts';
import {
  bodyAs,
  bypassesGovernance,
  namesOf,
  newVersionId,
  objectOf,
  requireKnownQuery,
  retainUntilOf,
  unlessOmitted,
  vaultOf,
  vaultsEverOf,
  versionTermsOf,
} from './requests.ts';

const OBJECT = ['key', 'versionId'];
const erasure = struct({ reason: erasureReason });

/** `until` must be given, so that an empty body ends no retention. */
const retentionChange = struct({
  until: unlessOmitted(optional(text(64))),
  mode: optional(oneOf(...RETENTION_MODES)),
});

function reportOn(
  { services }: SkepNode,
  vault: Vault,
  found: { version: Version; isLatest: boolean },
): Promise<ObjectReport> {
  return wholeReport(services, vault, found);
}

export const objectRoutes: Routes = {
  'GET /skep/vaults/:vault/objects': forTenants(async (node, request): Promise<ObjectPage> => {
    requireKnownQuery(request, 'prefix', 'delimiter', 'startAfter', 'cursor', 'versions', 'limit');
    const vault = await vaultOf(node, request);
    const partOfKey = (name: string): string => query(request, name, (text) => text && parseKey(text)) ?? '';
    const page = await node.services.issuers.askVault(vault, VAULTS.list, {
      prefix: partOfKey('prefix'),
      delimiter: partOfKey('delimiter'),
      startAfter: partOfKey('startAfter'),
      startAfterId: null,
      cursor: query(request, 'cursor', (text) => decodeJson(listingQuery.cursor, text, 'cursor')) ?? null,
      versions: query(request, 'versions', parseSwitch) ?? false,
      limit: query(request, 'limit', wholeNumber(0, LISTED_VERSIONS_MAX)) ?? LISTED_VERSIONS_MAX,
    });
    const objects = page.versions.map(await objectReporter(node.services, vault));
    return { objects, prefixes: page.prefixes, next: page.next && hex(page.next) };
  }),

  'PUT /skep/vaults/:vault/object': forTenants(async (node, request, reply) => {
    requireKnownQuery(request, 'key');
    refuseAccessControl(request);
    const { vault, key } = await objectOf(node, request);
    const [terms, now] = [versionTermsOf(request, key), node.services.messenger.bus.clock.now()];
    // The rules judge this again, but by then the body has been stored.
    orThrow(checkLockTerms(vault, terms, now));
    const size =
      request.headers['content-length'] === undefined ? undefined : numberHeader(request, 'content-length');
    const version = await node.publish({
      kind: 'object',
      vault,
      terms,
      size,
      source: fileBodyOf(request),
      encrypt: isEncrypted(request),
      redundancyLevel: uploadLevelOf(node, request),
    });
    return reply
      .code(201)
      .header('etag', `"${version.attributes.etag}"`)
      .send(await reportOn(node, vault, { version, isLatest: true }));
  }),

  'GET /skep/vaults/:vault/object': forTenants(async (node, request, reply) => {
    const { vault, version } = await namedVersion(node, request);
    const file = openVersion(node.services, vault, version, fetcherFor(node, request));
    reply.headers({
      'skep-version-id': shownVersionId(version),
      'last-modified': new Date(version.storedAt).toUTCString(),
      'cache-control': 'private, no-cache',
    });
    return sendFile(request, reply, file, hashOfContent(version), version.attributes.contentType || BINARY);
  }),

  'GET /skep/vaults/:vault/version': forTenants(async (node, request) => {
    const { vault, ...found } = await namedVersion(node, request);
    return reportOn(node, vault, found);
  }),

  'DELETE /skep/vaults/:vault/object': forTenants(async (node, request): Promise<RemovalReport> => {
    requireKnownQuery(request, ...OBJECT, 'bypassGovernance');
    const { vault, ...named } = await objectOf(node, request);
    const removal = {
      ...named,
      markerId: newVersionId(request),
      ifMatch: null,
      evenIfAbsent: false,
      bypassGovernance: bypassesGovernance(request),
    };
    const { version, removed } = await node.services.issuers.askVault(vault, VAULTS.remove, removal);
    return {
      vault: vault.name,
      key: named.key,
      versionId: shownVersionId(version),
      deleteMarker: isDeleteMarker(version),
      removed,
    };
  }),

  'PUT /skep/vaults/:vault/retention': forTenants(async (node, request) => {
    requireKnownQuery(request, ...OBJECT, 'bypassGovernance');
    const { vault, ...named } = await objectOf(node, request);
    const { until, mode } = await bodyAs(request, retentionChange);
    if (until === undefined || (until === null && mode))
      throw new Refusal(
        'malformed',
        'Give until: a date, with a mode if you like, or null alone to end the retention.',
      );
    const change = {
      ...named,
      until: until === null ? null : retainUntilOf(until),
      mode,
      bypassGovernance: bypassesGovernance(request),
    };
    return reportOn(node, vault, await node.services.issuers.askVault(vault, VAULTS.retain, change));
  }),

  'PUT /skep/vaults/:vault/legal-hold': forTenants(async (node, request) => {
    requireKnownQuery(request, ...OBJECT);
    const { vault, ...named } = await objectOf(node, request);
    const { legalHold } = await bodyAs(request, struct({ legalHold: bool }));
    return reportOn(
      node,
      vault,
      await node.services.issuers.askVault(vault, VAULTS.hold, { ...named, legalHold }),
    );
  }),

  'GET /skep/vaults/:vault/receipt': forTenants(async (node, request) => {
    requireKnownQuery(request, ...OBJECT, 'since', 'range', 'version');
    const [named, range] = [namesOf(request), query(request, 'range', parseByteRange)];
    const asked = { version: RECEIPT_VERSION, since: query(request, 'since', wholeNumber(1)) };
    const receipts = wherePresent(vaultsEverOf(node, request), (vault) =>
      objectReceipt(node, vault, { ...named, ...asked, range }),
    );
    return answerTo(asked, (await receipts.next()).value);
  }),

  'POST /skep/vaults/:vault/erase': forTenants(async (node, request) => {
    requireKnownQuery(request, ...OBJECT, 'bypassGovernance');
    const [named, vaults] = [namesOf(request), await collect(vaultsEverOf(node, request))];
    const { reason } = await bodyAs(request, erasure);
    allowSilence(request);
    return eraseVersions(node.services, vaults, {
      ...named,
      reason,
      bypassGovernance: bypassesGovernance(request),
    });
  }),

  /** A reference has no owner, so only the operator erases by it. */
  'POST /skep/erase/:reference': async ({ services }, request) => {
    const [reference, { reason }] = [referenceParam(request), await bodyAs(request, erasure)];
    allowSilence(request);
    return eraseFile(services, reference, reason);
  },
};

async function namedVersion(
  node: SkepNode,
  request: FastifyRequest,
): Promise<{ vault: Vault; version: Version; isLatest: boolean }> {
  requireKnownQuery(request, ...OBJECT);
  const { vault, ...named } = await objectOf(node, request);
  return {
    vault,
    ...(await node.services.issuers.askVault(vault, VAULTS.version, {
      ...named,
      erased: false,
      markers: false,
    })),
  };
}

/** An erasure may take longer than a connection may otherwise be idle. */
function allowSilence({ raw }: FastifyRequest): void {
  raw.socket.setTimeout(0);
}
