import type { RetentionMode } from '../../formats/vaults/retention.ts';

// What `skep explain` says of a file or an object.

export type StoryLine = { time: string; log: string; index: number; what: string };

/**
 * `lost` means that it should be there and some of it is not. The last three ended as they were meant to: by a
 * removal or a delete marker, by an erasure, or because no batch or pin keeps the file any more.
 */
export type State = 'stored' | 'lost' | 'removed' | 'erased' | 'expired';

/** `reference` is null for a delete marker and for several parts. It never holds a key. */
export type VersionStory = {
  vault: string;
  key: string;
  versionId: string;
  reference: string | null;
  size: number;
  deleteMarker: boolean;
  state: 'stored' | 'removed' | 'erased';
  storedAt: string;
  retainUntil: string | null;
  mode: RetentionMode | null;
  legalHold: boolean;
};

/** `erasedOn` and `pending` are the overlays of the members that have overwritten it, and of those that have not. */
export type ErasureStory = { erasedAt: string; reason: string | null; erasedOn: string[]; pending: string[] };

/**
 * For a name, all but `versions`, `erasures` and `story` is of one version: the one that was asked for, or else
 * the current one, or else the last that had content. `chunks` is how many of its chunks are followed,
 * `chunksMissing` how many of those no member has, and `holders` who has their bytes now.
 */
export type Story = {
  vault?: string;
  key?: string;
  versionId?: string;
  reference: string | null;
  state: State;
  /** Whether retention or a legal hold keeps it now, by this machine's clock. */
  locked: boolean;
  size: number | null;
  chunks: number;
  chunksMissing: number;
  isSampled: boolean;
  uploads: { batchId: string; owner: string | null; acceptedAt: string; issuer: string }[];
  versions: VersionStory[];
  erasures: ErasureStory[];
  holders: { overlay: string; chunks: number }[];
  story: StoryLine[];
};
