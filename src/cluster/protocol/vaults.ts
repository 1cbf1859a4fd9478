import { randomBytes } from '../../base/bytes.ts';
import type { Codec, Struct, Value } from '../../codec/codec.ts';
import { blob, bool, bytes, hash32, oneOf, text, uint, uint64, uintUpTo } from '../../codec/codec.ts';
import { list, optional, struct, withDefault } from '../../codec/composite.ts';
import { addresses, erasureReason, uploadId } from '../../events/stamps.ts';
import {
  attributes,
  conditions,
  content,
  ERASED_VERSIONS_MAX,
  etag,
  lifecycleRules,
  lockTerms,
  multipartTerms,
  numberedPart,
  objectKey,
  partNumbers,
  tags,
  vaultName,
  versionId,
} from '../../events/vaults.ts';
import { VERSION_ID_BYTES } from '../../formats/vaults/names.ts';
import { logName } from '../../log/names.ts';
import { fileRecord } from '../../projections/stamps/rows.ts';
import { listingPage, listingQuery, multipartPage } from '../../projections/vaults/listing.ts';
import { VAULTS_PER_OWNER_MAX } from '../../rules/ledger/vaults/commands.ts';
import { expiryRecord } from '../../rules/vaults/lifecycle.ts';
import { multipartRecord, partRecord } from '../../rules/vaults/multipart.ts';
import {
  NO_ATTRIBUTES,
  NO_CONDITIONS,
  vaultTotalsRecord,
  versionFields,
  versionRecord,
} from '../../rules/vaults/versions.ts';
import { endpointsOf, shared } from './endpoint.ts';
import type { RefusalReport } from './endpoints.ts';
import { BUNDLE_UPLOADS_MAX, refusalReport } from './endpoints.ts';

// What is asked of the issuer that serves a vaults log.

const issuer = endpointsOf('issuer');

export const UPLOADS_PER_REQUEST_MAX = 1024;
/** A node repeats this often that it is still sending a version. */
export const DOWNLOAD_NOTICE_MS = 10_000;
/** So many fit the smallest `max_payload`. */
export const PARTS_PER_PAGE_MAX = 500;

const storedParts = list(partRecord, PARTS_PER_PAGE_MAX);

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
/** `expiry` is when a lifecycle rule will expire it, if it is the current one. */
const answeredVersion = struct({ ...versionFields, expiry: optional(expiryRecord) });
export type AnsweredVersion = Value<typeof answeredVersion>;

const versionReply = { version: versionRecord, isLatest: bool };

/** What a new version says besides its content. */
export const versionTerms = { key: objectKey, versionId, attributes, tags, ...lockTerms, conditions };
export type VersionTerms = Struct<typeof versionTerms>;

/** A version with a new id, no conditions, and no lock but the vault's default. */
export function plainTerms(key: string, contentType: string): VersionTerms {
  return {
    key,
    versionId: randomBytes(VERSION_ID_BYTES),
    attributes: { ...NO_ATTRIBUTES, contentType },
    tags: [],
    retainUntil: null,
    mode: null,
    legalHold: false,
    conditions: NO_CONDITIONS,
  };
}

/** `reference` is given if these are all the chunks. `usedElsewhere` are the tenant's bytes in batches and streams. */
const opening = struct({ uploadId, size: uint, addresses, reference: optional(hash32), usedElsewhere: uint });
const storing = struct({ ...versionTerms, ...content, partNumbers });
export type Opening = Value<typeof opening>;
export type Storing = Value<typeof storing>;

const outcomes = <T>(result: Codec<T>): Codec<{ result: T | null; refusal: RefusalReport | null }[]> =>
  list(struct({ result: optional(result), refusal: optional(refusalReport) }), BUNDLE_UPLOADS_MAX);

/** Given for a copy, which opens no upload, so that the tenant's bytes outside vaults count against it all the same. */
const usedElsewhere = optional(uint);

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
    { ...vault, versions: list(storing, BUNDLE_UPLOADS_MAX), usedElsewhere },
    { outcomes: outcomes(answeredVersion) },
  ),
  /** It does nothing to an upload that is not open. */
  abandon: issuer('vault-abandon', { shard, uploadId }, {}),
  statuses: issuer(
    'vault-uploads',
    { shard, uploadIds: list(uploadId, UPLOADS_PER_REQUEST_MAX) },
    { statuses: list(optional(oneOf('open', 'completed', 'abandoned')), UPLOADS_PER_REQUEST_MAX) },
  ),
  /** A node is sending this version to a client, or has finished. */
  download: issuer('vault-download', { shard, downloadId: bytes(8), versionId, isOver: bool }, {}),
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
  /** With `erased`, a version that was erased is answered and not refused. With `markers`, so is a key's delete marker. */
  version: shared(
    issuer(
      'vault-version',
      { ...version, erased: withDefault(bool, false), markers: withDefault(bool, false) },
      { version: answeredVersion, isLatest: bool },
    ),
  ),
  /** Each key's current version. It is null if there is none, or if the reply has no room for it. */
  current: issuer(
    'vault-current',
    { ...vault, keys: list(objectKey, BUNDLE_UPLOADS_MAX) },
    { versions: list(optional(answeredVersion), BUNDLE_UPLOADS_MAX) },
  ),
  /** A version's parts from the n-th on, or with `offset` from the one that has that byte. It may be a past version. */
  parts: issuer(
    'vault-parts',
    {
      ...vault,
      versionId,
      count: uint,
      from: uint,
      offset: optional(uint),
      limit: uintUpTo(PARTS_PER_PAGE_MAX),
    },
    { from: uint, parts: storedParts },
  ),
  list: shared(issuer('vault-list', { ...vault, ...listingQuery }, listingPage)),
  /**
   * `markerId` is for the delete marker, if one is added. `version` is that marker, or what was removed. With
   * `evenIfAbsent`, a key that has no current version gets a marker too, as in S3.
   */
  remove: shared(
    issuer(
      'vault-remove',
      {
        ...version,
        markerId: optional(versionId),
        bypassGovernance,
        ifMatch: optional(etag),
        evenIfAbsent: withDefault(bool, false),
      },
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
  tag: issuer('vault-tag', { ...version, tags }, versionReply),
  lifecycle: issuer('vault-lifecycle', vault, { rules: lifecycleRules }),
  setLifecycle: issuer('vault-set-lifecycle', { ...vault, rules: lifecycleRules }, {}),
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

const multipart = { ...vault, key: objectKey, multipartId: versionId };
/** `abort` is when the upload will be aborted, unless it gets another part. */
const multipartReply = { multipart: multipartRecord, abort: expiryRecord };

/** A multipart upload is completed by storing the version that has its id. */
export const MULTIPARTS = {
  start: issuer('multipart-start', { ...multipart, ...multipartTerms }, multipartReply),
  /** The upload, and its parts with a number above `after`. */
  parts: issuer(
    'multipart-parts',
    { ...multipart, after: uint, limit: uintUpTo(PARTS_PER_PAGE_MAX) },
    { ...multipartReply, parts: storedParts },
  ),
  store: issuer(
    'multipart-store',
    { ...multipart, parts: list(struct(numberedPart), BUNDLE_UPLOADS_MAX), usedElsewhere },
    {},
  ),
  abort: issuer('multipart-abort', multipart, {}),
  list: issuer('multipart-list', { ...vault, ...listingQuery }, multipartPage),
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
