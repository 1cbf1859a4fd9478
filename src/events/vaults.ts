import { hex, mapKey } from '../base/bytes.ts';
import type { Value } from '../codec/codec.ts';
import { bool, bytes, hash32, oneOf, text, uint } from '../codec/codec.ts';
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
export const ERASED_VERSIONS_MAX = 200;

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
export const parts = list(part, PARTS_MAX);

/** What a version's writer says of it. The rules store it, and judge only its size. */
export const attributes = struct({
  etag: text(80),
  contentType: text(256),
  checksum: optional(struct({ algorithm: text(16), value: text(96) })),
  metadata: list(
    struct({ name: text(METADATA_BYTES_MAX), value: text(METADATA_BYTES_MAX) }),
    METADATA_PAIRS_MAX,
  ),
});

/** ETags that the current version must have, or must not have. `*` stands for any. */
export const conditions = struct({ ifMatch: optional(text(80)), ifNoneMatch: optional(text(80)) });

/** A receipt shows one event, so each names its vault in full. */
const object = { vaultId: uint, vault: vaultName, key: objectKey };
/** A version with `isNull` is shown under the id `null`. */
const version = { versionId, isNull: bool };
const lock = { retention: optional(retention), legalHold: bool };

export const vaultEvent = union(
  {
    /** The node begins an upload, for which `size` bytes of the quota are set aside. */
    ContentOpened: [110, { vaultId: uint, uploadId, node: hash32, size: uint, addresses }],
    /** More chunks of an open upload, which has now brought `size` bytes in all. */
    ContentExtended: [111, { uploadId, size: uint, addresses }],
    ContentAbandoned: [112, { uploadId }],
    /** It keeps its parts' uploads. One with `isNull` takes the place of the key's earlier null version. */
    VersionStored: [113, { ...object, ...version, parts, attributes, ...lock, conditions }],
    DeleteMarkerAdded: [114, { ...object, ...version }],
    /** An upload that no version names any more is released. */
    VersionRemoved: [115, { ...object, versionId, bypassGovernance: bool }],
    /** `retention` and `legalHold` are the whole lock from now on. */
    LockChanged: [116, { ...object, versionId, ...lock, bypassGovernance: bool }],
    /** Removes those of the versions that are still there, and has every node destroy their chunks. */
    VersionsErased: [
      117,
      {
        ...object,
        versions: list(struct({ ...version, storedAt: uint, parts }), ERASED_VERSIONS_MAX),
        reason: erasureReason,
        bypassGovernance: bool,
      },
    ],
    /** The vault is empty and takes nothing more, so the ledger may forget it. */
    VaultClosed: [118, { vaultId: uint, vault: vaultName }],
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

export function sizeOfParts(all: readonly Part[]): number {
  return all.reduce((sum, { size }) => sum + size, 0);
}

/** The id as users see it. */
export function shownVersionId({ versionId: id, isNull }: { versionId: Buffer; isNull: boolean }): string {
  return isNull ? NULL_VERSION : hex(id);
}

/** One part for each upload that these versions name. */
export function distinctUploads(versions: readonly { parts: Part[] }[]): Part[] {
  return [
    ...new Map(versions.flatMap((each) => each.parts).map((each) => [mapKey(each.uploadId), each])).values(),
  ];
}
