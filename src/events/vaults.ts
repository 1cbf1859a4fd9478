import { EMPTY, hex, mapKey, sha256 } from '../base/bytes.ts';
import type { Struct, Value } from '../codec/codec.ts';
import { blob, bool, bytes, encode, hash32, oneOf, text, uint, uintUpTo } from '../codec/codec.ts';
import type { TypeOf, VariantOf } from '../codec/composite.ts';
import { list, optional, struct, union } from '../codec/composite.ts';
import {
  KEY_BYTES_MAX,
  NULL_VERSION,
  VAULT_NAME_BYTES_MAX,
  VERSION_ID_BYTES,
} from '../formats/vaults/names.ts';
import { RETENTION_MODES } from '../formats/vaults/retention.ts';
import { addresses, erasureReason, redundancyLevel, uploadId } from './stamps.ts';

// The events of a vaults log: the chunks that vaults hold, and the versions that name them.

export const vaultLogName = (shard: number): string => `vaults-${shard}`;
export const isVaultLog = (log: string): boolean => /^vaults-\d+$/.test(log);

export const PARTS_MAX = 10_000;
export const METADATA_PAIRS_MAX = 64;
/** Of all names and values together, as in S3. */
export const METADATA_BYTES_MAX = 2048;
export const HEADER_BYTES_MAX = 2048;
export const ERASED_VERSIONS_MAX = 200;
export const TAGS_MAX = 10;
export const LIFECYCLE_RULES_MAX = 100;

export const vaultName = text(VAULT_NAME_BYTES_MAX);
export const objectKey = text(KEY_BYTES_MAX);
export const versionId = bytes(VERSION_ID_BYTES);
export const retention = struct({ mode: oneOf(...RETENTION_MODES), until: uint });

/** One Swarm file of a version. `wrappedKey` is an encrypted file's key, wrapped under the cluster key's. */
export const part = struct({
  uploadId,
  reference: hash32,
  size: uint,
  redundancyLevel,
  wrappedKey: optional(bytes(40)),
});
/**
 * Stands for the parts of a multipart version, which may be too many for one entry. `digest` is the SHA-256 of
 * their `partFiles`.
 */
export const partList = struct({ count: uint, size: uint, digest: hash32 });

export const partFiles = list(struct({ reference: hash32, size: uint, redundancyLevel }), PARTS_MAX);

/** A version has one file or a list of parts. A delete marker has neither. */
export const content = { file: optional(part), partList: optional(partList) };

/** A set of part numbers. The lowest bit of the first byte stands for part 1. */
export const partNumbers = blob(PARTS_MAX / 8);

export const etag = text(80);

/** `value` is in base64. A checksum of the parts' checksums ends in a hyphen and their count. */
export const checksum = struct({ algorithm: text(16), value: text(96) });

export const tags = list(struct({ name: text(512), value: text(1024) }), TAGS_MAX);

/** What a version's writer says of it. The rules store it, and judge only its size. */
export const attributes = struct({
  etag,
  contentType: text(256),
  checksum: optional(checksum),
  metadata: list(
    struct({ name: text(METADATA_BYTES_MAX), value: text(METADATA_BYTES_MAX) }),
    METADATA_PAIRS_MAX,
  ),
  /** Such as Cache-Control, which S3 gives back with the content. */
  headers: list(struct({ name: text(32), value: text(HEADER_BYTES_MAX) }), 8),
});

/** What a writer says of a new version's lock. The vault's default applies without `retainUntil`. */
export const lockTerms = {
  retainUntil: optional(uint),
  mode: optional(oneOf(...RETENTION_MODES)),
  legalHold: bool,
};

/** What the version of a multipart upload is to be. `checksumType` says how its checksum follows from its parts'. */
export const multipartTerms = {
  key: objectKey,
  attributes,
  tags,
  ...lockTerms,
  checksumType: optional(struct({ algorithm: text(16), isComposite: bool })),
};

/** A part with the digests of its bytes, as its writer is told them. */
export const numberedPart = { number: uintUpTo(PARTS_MAX), file: part, etag, checksum: optional(checksum) };

const ruleId = text(255);

/** As in S3. It is for the versions that meet all of `prefix`, `tags` and the two sizes. */
export const lifecycleRule = struct({
  id: ruleId,
  isEnabled: bool,
  prefix: objectKey,
  /** Whether its writer gave the prefix in S3's older form, outside a filter. */
  hasBarePrefix: bool,
  tags,
  largerThan: optional(uint),
  smallerThan: optional(uint),
  currentDays: optional(uint),
  currentDate: optional(uint),
  removesLoneMarkers: bool,
  noncurrentDays: optional(uint),
  /** How many of the newest noncurrent versions stay, however old they are. */
  noncurrentKept: optional(uint),
  abortDays: optional(uint),
});

export const lifecycleRules = list(lifecycleRule, LIFECYCLE_RULES_MAX);

/** ETags that the current version must have, or must not have. `*` stands for any. */
export const conditions = struct({ ifMatch: optional(etag), ifNoneMatch: optional(etag) });

/** A receipt shows one event, so each names its vault in full. */
const object = { vaultId: uint, vault: vaultName, key: objectKey };
/** A version with `isNull` is shown under the id `null`. */
const version = { versionId, isNull: bool };
const lock = { retention: optional(retention), legalHold: bool };
/** `ifMatch` is an ETag that the deleted version must have. `expiredBy` names the lifecycle rule that asked. */
const deletion = { ifMatch: optional(etag), expiredBy: optional(ruleId) };
/** The id of a multipart upload becomes that of its version. */
const multipart = { vaultId: uint, multipartId: versionId };

export const vaultEvent = union(
  {
    /** The node begins an upload, for which `size` bytes of the quota are set aside. */
    ContentOpened: [110, { vaultId: uint, uploadId, node: hash32, size: uint, addresses }],
    /** More chunks of an open upload, which has now brought `size` bytes in all. */
    ContentExtended: [111, { uploadId, size: uint, addresses }],
    ContentAbandoned: [112, { uploadId }],
    /**
     * It keeps its file's upload, or completes the multipart upload of its id with the parts of `partNumbers`.
     * One with `isNull` takes the place of the key's earlier null version.
     */
    VersionStored: [
      113,
      { ...object, ...version, ...content, partNumbers, attributes, tags, ...lock, conditions },
    ],
    DeleteMarkerAdded: [114, { ...object, ...version, ...deletion }],
    /** An upload that no version names any more is released. */
    VersionRemoved: [115, { ...object, versionId, bypassGovernance: bool, ...deletion }],
    /** `retention` and `legalHold` are the whole lock from now on. */
    LockChanged: [116, { ...object, versionId, ...lock, bypassGovernance: bool }],
    /** Removes those of the versions that are still there, and has every node destroy their chunks. */
    VersionsErased: [
      117,
      {
        ...object,
        versions: list(struct({ ...version, storedAt: uint, ...content }), ERASED_VERSIONS_MAX),
        reason: erasureReason,
        bypassGovernance: bool,
      },
    ],
    /** The vault is empty and takes nothing more, so the ledger may forget it. */
    VaultClosed: [118, { vaultId: uint, vault: vaultName }],
    MultipartStarted: [119, { ...multipart, vault: vaultName, ...multipartTerms }],
    /** It keeps the part's upload, and releases an earlier part of that number. */
    PartStored: [120, { ...multipart, ...numberedPart }],
    MultipartAborted: [121, multipart],
    TagsChanged: [122, { ...object, versionId, tags }],
    /** `rules` are all of the vault's from now on. */
    LifecycleSet: [123, { vaultId: uint, vault: vaultName, rules: lifecycleRules }],
  },
  { since: 2 },
);

export type VaultEvent<Type extends TypeOf<typeof vaultEvent> = TypeOf<typeof vaultEvent>> = VariantOf<
  typeof vaultEvent,
  Type
>;
export type Part = Value<typeof part>;
export type Attributes = Value<typeof attributes>;
export type Retention = Value<typeof retention>;
export type Conditions = Value<typeof conditions>;

export type VersionContent = Struct<typeof content>;
export type PartList = Value<typeof partList>;
export type PartFile = Value<typeof partFiles>[number];
export type NumberedPart = Struct<typeof numberedPart>;
export type MultipartTerms = Struct<typeof multipartTerms>;
export type LockTerms = Struct<typeof lockTerms>;
export type Checksum = Value<typeof checksum>;
export type Tags = Value<typeof tags>;
export type LifecycleRule = Value<typeof lifecycleRule>;

export const NO_CONTENT: VersionContent = { file: null, partList: null };

export function sizeOfContent({ file, partList: parts }: VersionContent): number {
  return (file ?? parts)?.size ?? 0;
}

export function isDeleteMarker({ file, partList: parts }: VersionContent): boolean {
  return !file && !parts;
}

/** The hash that fixes all the bytes: the file's reference, or the digest of the list of parts. */
export function hashOfContent({ file, partList: parts }: VersionContent): Buffer {
  return file?.reference ?? parts?.digest ?? EMPTY;
}

export function partListOf(files: PartFile[]): PartList {
  return {
    count: files.length,
    size: files.reduce((sum, { size }) => sum + size, 0),
    digest: sha256(encode(partFiles, files)),
  };
}

/** The id as users see it. */
export function shownVersionId({ versionId: id, isNull }: { versionId: Buffer; isNull: boolean }): string {
  return isNull ? NULL_VERSION : hex(id);
}

/** The nodes carry out one erasure for each distinct upload of a single file, and one for each part of a list. */
export function countErasuresIn({ versions }: VaultEvent<'VersionsErased'>): number {
  return versions.reduce((sum, each) => sum + (each.partList?.count ?? 0), distinctFiles(versions).length);
}

/** One file for each upload that these versions name by themselves. */
export function distinctFiles(versions: readonly VersionContent[]): Part[] {
  const files = versions.flatMap(({ file }) => file ?? []);
  return [...new Map(files.map((each) => [mapKey(each.uploadId), each])).values()];
}
