import type { RedundancyLevel } from '../swarm/redundancy/levels.ts';
import type { RetentionMode } from './retention.ts';

// What the API says of vaults, objects, erasures and tenants. Times are in ISO 8601.

export type Versioning = 'off' | 'enabled' | 'suspended';

/** `retain` and `mode` are the retention that new versions get, if any. `tenant` is null for the operator's. */
export type VaultReport = {
  name: string;
  tenant: string | null;
  createdAt: string;
  versioning: Versioning;
  retain: string | null;
  mode: RetentionMode | null;
  /** Keys that have a current version. */
  objects: number;
  /** All versions, with delete markers, and their bytes. */
  versions: number;
  size: number;
};

/** What is left out stays as it is. A `retain` of null ends the default retention. */
export type VaultSettings = {
  retain?: string | null | undefined;
  mode?: RetentionMode | undefined;
  versioning?: Versioning | undefined;
};

/** One version of an object, or a delete marker. */
export type ObjectReport = {
  vault: string;
  key: string;
  versionId: string;
  size: number;
  /** With its key, if it is encrypted. Null for a delete marker, and for a multipart object. */
  reference: string | null;
  /** Only given for a multipart object. */
  partCount?: number;
  /** The references of those parts, in order. A listing leaves them out. */
  parts?: string[];
  /** The level of erasure coding that it was stored with, or 0 for none. A listing gives 0 for a multipart object. */
  redundancyLevel: RedundancyLevel;
  storedAt: string;
  /** Null if it has no retention. It stays after the retention has ended. */
  retainUntil: string | null;
  mode: RetentionMode | null;
  legalHold: boolean;
  isLatest: boolean;
  deleteMarker: boolean;
  etag: string;
  contentType: string;
  metadata: Record<string, string>;
};

/** `next` is the `cursor` of the following page, or null after the last. */
export type ObjectPage = { objects: ObjectReport[]; prefixes: string[]; next: string | null };

/**
 * `versionId` is that of the delete marker that was added, or of the version that was removed. `deleteMarker`
 * says whether that is a marker, and `removed` whether a version or a marker is gone for good.
 */
export type RemovalReport = {
  vault: string;
  key: string;
  versionId: string;
  deleteMarker: boolean;
  removed: boolean;
};

export type ErasureReport = {
  /** For an object. `versionIds` are the versions that are erased, by this request or an earlier one. */
  vault?: string;
  key?: string;
  versionIds?: string[];
  /** For a file that was stored by its reference. */
  reference?: string;
  erasedAt: string;
  /** True if an earlier request had erased all of it, so that this one only checked the nodes. */
  alreadyErased: boolean;
  chunks: number;
  /** How many of the chunks can still be read, because other content holds them. Null if too few nodes answer. */
  chunksKept: number | null;
  /** How many branches of the file were gone already, so that the chunks under them could not be found. */
  branchesMissing: number;
  /** The overlays of the members that have overwritten their copies. */
  erasedOn: string[];
  /** The members that have not. One that is not `live` does so before it serves again. */
  pending: { overlay: string; live: boolean; problem: string }[];
  /** Plain sentences on copies that no erasure reaches. */
  outOfReach: string[];
};

/** For the messages from `position` through `through`. */
export type MessageErasureReport = Pick<
  ErasureReport,
  'erasedAt' | 'alreadyErased' | 'erasedOn' | 'pending' | 'outOfReach'
> & {
  streamId: string;
  partition: number;
  position: number;
  through: number;
  /** Whether they have left NATS. If not, `purgeProblem` says why, and the cluster goes on trying. */
  purged: boolean;
  purgeProblem: string | null;
};

/** `quota` is in bytes, or null for none. `account` pays for its batches and owns its streams. */
export type TenantReport = {
  name: string;
  quota: number | null;
  used: number;
  disabled: boolean;
  account: string;
  balance: string;
  vaults: string[];
  createdAt: string;
};

/** `tenant` is null for a key of the operator. `rateLimit` is in requests a second, on each node. */
export type AccessKeyReport = {
  accessKeyId: string;
  tenant: string | null;
  readOnly: boolean;
  bypassGovernance: boolean;
  rateLimit: number;
  revoked: boolean;
  createdAt: string;
};

export type NewAccessKey = AccessKeyReport & { secretAccessKey: string; token: string };

/** What an S3 client needs to reach one node. */
export type S3Access = { s3Url: string; region: string; accessKeyId: string; secretAccessKey: string };
