import { randomBytes } from '../../base/bytes.ts';
import type { Codec, Struct, Value } from '../../codec/codec.ts';
import { blob, bool, bytes, hash32, oneOf, text, uint, uint64, uintUpTo } from '../../codec/codec.ts';
import { list, optional, struct, withDefault } from '../../codec/composite.ts';
import { addresses, erasureReason, uploadId } from '../../events/stamps.ts';
import {
  attributes,
  conditions,
  ERASED_VERSIONS_MAX,
  objectKey,
  parts,
  vaultName,
  versionId,
} from '../../events/vaults.ts';
import { VERSION_ID_BYTES } from '../../formats/vaults/names.ts';
import { RETENTION_MODES } from '../../formats/vaults/retention.ts';
import { logName } from '../../log/names.ts';
import { fileRecord } from '../../projections/stamps/rows.ts';
import { listingPage, listingQuery } from '../../projections/vaults/listing.ts';
import { VAULTS_PER_OWNER_MAX } from '../../rules/ledger/vaults/commands.ts';
import { NO_ATTRIBUTES, vaultTotalsRecord, versionRecord } from '../../rules/vaults/versions.ts';
import { endpointsOf, shared } from './endpoint.ts';
import type { RefusalReport } from './endpoints.ts';
import { BUNDLE_UPLOADS_MAX, refusalReport } from './endpoints.ts';

// What is asked of the issuer that serves a vaults log.

const issuer = endpointsOf('issuer');

export const UPLOADS_PER_REQUEST_MAX = 1024;

/**
 * A node that asks gives the id of the vault that it means, and the size of the ledger that it has seen.
 * Without them, the issuer looks the name up in the latest ledger.
 */
const vault = { vault: vaultName, vaultId: optional(uint), ledgerSize: optional(uint) };
export type VaultAddress = Struct<typeof vault>;
/** Without `versionId`, it is the key's latest version. */
const version = { ...vault, key: objectKey, versionId: optional(text(2 * VERSION_ID_BYTES)) };
const bypassGovernance = withDefault(bool, false);
const shard = uintUpTo(255);
const versionReply = { version: versionRecord, isLatest: bool };

/** What a new version says besides its content. The vault's default applies without `retainUntil`. */
export const versionTerms = {
  key: objectKey,
  versionId,
  attributes,
  retainUntil: optional(uint),
  mode: optional(oneOf(...RETENTION_MODES)),
  legalHold: bool,
  conditions,
};
export type VersionTerms = Struct<typeof versionTerms>;

/** A version with a new id, no conditions, and no lock but the vault's default. */
export function plainTerms(key: string, contentType: string): VersionTerms {
  return {
    key,
    versionId: randomBytes(VERSION_ID_BYTES),
    attributes: { ...NO_ATTRIBUTES, contentType },
    retainUntil: null,
    mode: null,
    legalHold: false,
    conditions: { ifMatch: null, ifNoneMatch: null },
  };
}

/** `reference` is given if these are all the chunks. `usedElsewhere` are the tenant's bytes in batches and streams. */
const opening = struct({ uploadId, size: uint, addresses, reference: optional(hash32), usedElsewhere: uint });
const storing = struct({ ...versionTerms, parts });
export type Opening = Value<typeof opening>;
export type Storing = Value<typeof storing>;

const outcomes = <T>(result: Codec<T>): Codec<{ result: T | null; refusal: RefusalReport | null }[]> =>
  list(struct({ result: optional(result), refusal: optional(refusalReport) }), BUNDLE_UPLOADS_MAX);

/** The steps of an upload, and what nodes ask about the chunks that they hold for vaults. */
export const VAULT_UPLOADS = {
  /** Each result is the upload id to store the chunks under: the given one, or one that keeps the same file. */
  open: issuer(
    'vault-open',
    { ...vault, node: hash32, uploads: list(opening, BUNDLE_UPLOADS_MAX) },
    { outcomes: outcomes(uploadId) },
  ),
  extend: issuer('vault-extend', { shard, uploadId, size: uint, addresses, usedElsewhere: uint }, {}),
  store: issuer(
    'vault-store',
    { ...vault, versions: list(storing, BUNDLE_UPLOADS_MAX) },
    { outcomes: outcomes(versionRecord) },
  ),
  /** It does nothing to an upload that is not open. */
  abandon: issuer('vault-abandon', { shard, uploadId }, {}),
  statuses: issuer(
    'vault-uploads',
    { shard, uploadIds: list(uploadId, UPLOADS_PER_REQUEST_MAX) },
    { statuses: list(optional(oneOf('open', 'completed', 'abandoned')), UPLOADS_PER_REQUEST_MAX) },
  ),
  /** The files of those among these uploads that a version names. */
  files: issuer(
    'vault-files',
    { shard, uploadIds: list(uploadId, UPLOADS_PER_REQUEST_MAX) },
    { files: list(struct({ reference: hash32, wrappedKey: optional(bytes(40)) }), UPLOADS_PER_REQUEST_MAX) },
  ),
  /** The uploads that were released, from the n-th on. */
  releases: issuer(
    'vault-releases',
    { shard, from: uint },
    { uploadIds: list(uploadId, UPLOADS_PER_REQUEST_MAX) },
  ),
  /** One page of an upload's chunks, or null after the last. */
  chunks: issuer('vault-chunks', { shard, uploadId, page: uint }, { addresses: optional(addresses) }),
};

export const VAULTS = {
  /** With `erased`, a version that was erased is answered and not refused. */
  version: shared(issuer('vault-version', { ...version, erased: withDefault(bool, false) }, versionReply)),
  list: shared(issuer('vault-list', { ...vault, ...listingQuery }, listingPage)),
  /** `markerId` is for the delete marker, if one is added. `version` is that marker, or what was removed. */
  remove: shared(
    issuer(
      'vault-remove',
      { ...version, markerId: optional(versionId), bypassGovernance },
      { version: versionRecord, removed: bool },
    ),
  ),
  /** An `until` of null ends the retention. */
  retain: shared(
    issuer(
      'vault-retain',
      { ...version, until: optional(uint), mode: versionTerms.mode, bypassGovernance },
      versionReply,
    ),
  ),
  hold: shared(issuer('vault-hold', { ...version, legalHold: bool }, versionReply)),
  /** Without `versionId` it erases all the key's versions. */
  erase: shared(
    issuer('vault-erase', { ...version, reason: erasureReason, bypassGovernance }, { isNew: bool }, 600_000),
  ),
  /** The key's erased versions, the newest first, below the sequence `before`. */
  erased: issuer(
    'vault-erased',
    { ...version, before: optional(uint) },
    { versions: list(versionRecord, ERASED_VERSIONS_MAX) },
  ),
  close: issuer('vault-close', vault, {}),
  /** For vaults of one shard. `used` is what the tenant `owner` has in it, with its open uploads. */
  totals: issuer(
    'vault-totals',
    { shard, vaultIds: list(uint, VAULTS_PER_OWNER_MAX), owner: uint },
    { totals: list(vaultTotalsRecord, VAULTS_PER_OWNER_MAX), used: uint },
  ),
};

export const ERASURES = {
  /** One page of the chunks of a log's n-th erasure. `addresses` is null after the last. */
  page: issuer(
    'erasure-page',
    { log: logName, number: uint, page: uint },
    { batchId: hash32, uploadId, through: uint64, addresses: optional(addresses) },
  ),
  /** Under which batches of a stamps log the file has completed, and where it was erased. */
  records: issuer('file-records', { shard, reference: hash32 }, { records: list(fileRecord, 4096) }),
  /** The reply counts the branches that no run of this erasure has found. */
  begin: issuer(
    'erase-begin',
    { batchId: hash32, reference: hash32, reason: erasureReason, branchesMissing: uint },
    { branchesMissing: uint },
  ),
  /** `marked` is how many of the log's entries the asker has searched for files that share these chunks. */
  slots: issuer('erase-slots', { batchId: hash32, addresses, marked: uint }, {}),
  file: issuer('erase-file', { batchId: hash32, reference: hash32, reason: erasureReason }, {}),
  pin: issuer('erase-pin', { reference: hash32, reason: erasureReason }, {}),
};

export const OBJECTS = {
  /** Stores an object that fits one message. */
  put: shared(
    endpointsOf('publisher')(
      'put-object',
      {
        vault: vaultName,
        key: objectKey,
        content: blob(8 * 1024 * 1024),
        contentType: withDefault(text(256), ''),
      },
      { versionId: text(2 * VERSION_ID_BYTES), reference: hash32, size: uint },
    ),
  ),
};
