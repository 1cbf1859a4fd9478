import { decode, uint } from '../../codec/codec.ts';
import { struct } from '../../codec/composite.ts';
import type { LifecycleRule } from '../../events/vaults.ts';
import { lifecycleRules, objectKey, versionId } from '../../events/vaults.ts';
import { NULL_VERSION, parseVersionId } from '../../formats/vaults/names.ts';
import type { OwnerUsage, VaultContent } from '../../rules/vaults/contents.ts';
import { contentRecord, ownerUsageRecord } from '../../rules/vaults/contents.ts';
import type { Multipart, StoredPart } from '../../rules/vaults/multipart.ts';
import { multipartRecord, partRecord } from '../../rules/vaults/multipart.ts';
import type { VaultTotals, Version } from '../../rules/vaults/versions.ts';
import { EMPTY_VAULT, vaultTotalsRecord, versionRecord } from '../../rules/vaults/versions.ts';
import type { KeyValueReader, RowSource } from '../../storage/key-value.ts';
import { keyOf, NUMBER_BYTES, readRow, registerSpaces } from '../../storage/keys.ts';

export const VAULT_SPACES = registerSpaces({
  content: 0x60,
  openContent: 0x61,
  contentPage: 0x62,
  contentByReference: 0x63,
  object: 0x64,
  version: 0x65,
  pastVersion: 0x66,
  versionById: 0x67,
  nullVersion: 0x68,
  vaultTotals: 0x69,
  ownerUsage: 0x6a,
  retentionEnd: 0x6b,
  release: 0x6c,
  releaseCount: 0x6d,
  multipart: 0x6e,
  multipartByKey: 0x6f,
  openPart: 0x70,
  versionPart: 0x71,
  lifecycle: 0x72,
});

const SEQUENCE_MAX = 256 ** NUMBER_BYTES - 1;
const KEY_END = Buffer.of(0, 0);

/** A zero byte gets a 1 after it. Then two zeros can end a key, and rows still sort by their keys' UTF-8 bytes. */
export function escapedKey(key: string): Buffer {
  return Buffer.from(key.replaceAll('\0', '\0\x01'));
}

/** What the rows of one key begin with, after their space and their vault. */
export function wholeKey(key: string): Buffer {
  return Buffer.concat([escapedKey(key), KEY_END]);
}

export const vaultKeys = {
  content: (shard: number, uploadId: Buffer): Buffer => keyOf(VAULT_SPACES.content, shard, uploadId),
  openContent: (shard: number, uploadId: Buffer): Buffer => keyOf(VAULT_SPACES.openContent, shard, uploadId),
  /** → the place of the event that lists these chunks, which stay in the log */
  contentPage: (shard: number, uploadId: Buffer, page: number): Buffer =>
    keyOf(VAULT_SPACES.contentPage, shard, uploadId, page),
  /** → an upload by which the vault keeps this file, and which a new version can name too */
  contentByReference: (vaultId: number, reference: Buffer): Buffer =>
    keyOf(VAULT_SPACES.contentByReference, vaultId, reference),
  /** → the key's latest version, unless that is a delete marker */
  object: (vaultId: number, key: string): Buffer => keyOf(VAULT_SPACES.object, vaultId, wholeKey(key)),
  /** A key's versions, the newest first. */
  version: (vaultId: number, key: string, sequence: number): Buffer =>
    keyOf(VAULT_SPACES.version, vaultId, wholeKey(key), SEQUENCE_MAX - sequence),
  /** The same for those that were removed or erased. */
  pastVersion: (vaultId: number, key: string, sequence: number): Buffer =>
    keyOf(VAULT_SPACES.pastVersion, vaultId, wholeKey(key), SEQUENCE_MAX - sequence),
  /** → its sequence */
  versionById: (vaultId: number, versionId: Buffer): Buffer =>
    keyOf(VAULT_SPACES.versionById, vaultId, versionId),
  /** → the sequence of the key's last version with the id `null` */
  nullVersion: (vaultId: number, key: string): Buffer =>
    keyOf(VAULT_SPACES.nullVersion, vaultId, wholeKey(key)),
  totals: (vaultId: number): Buffer => keyOf(VAULT_SPACES.vaultTotals, vaultId),
  usage: (shard: number, owner: number): Buffer => keyOf(VAULT_SPACES.ownerUsage, shard, owner),
  /** Retentions in the order in which they end. */
  retentionEnd: (until: number, vaultId: number, sequence: number): Buffer =>
    keyOf(VAULT_SPACES.retentionEnd, until, vaultId, sequence),
  /** → the n-th upload that was released, which is how nodes hear of it */
  release: (shard: number, number: number): Buffer => keyOf(VAULT_SPACES.release, shard, number),
  releaseCount: (shard: number): Buffer => keyOf(VAULT_SPACES.releaseCount, shard),
  multipart: (vaultId: number, multipartId: Buffer): Buffer =>
    keyOf(VAULT_SPACES.multipart, vaultId, multipartId),
  /** → a `listedMultipart`, in the order in which S3 lists uploads */
  multipartByKey: (vaultId: number, key: string, multipartId: Buffer): Buffer =>
    keyOf(VAULT_SPACES.multipartByKey, vaultId, wholeKey(key), multipartId),
  openPart: (vaultId: number, multipartId: Buffer, number: number): Buffer =>
    keyOf(VAULT_SPACES.openPart, vaultId, multipartId, number),
  /** A version's parts, counted from 0. They stay after it is removed, so that it can still be erased. */
  versionPart: (vaultId: number, versionId: Buffer, index: number): Buffer =>
    keyOf(VAULT_SPACES.versionPart, vaultId, versionId, index),
  lifecycle: (vaultId: number): Buffer => keyOf(VAULT_SPACES.lifecycle, vaultId),
};

export const listedMultipart = struct({ key: objectKey, multipartId: versionId, startedAt: uint });

/** The id as it is looked up, from the id as users see it. */
export function storedVersionId(shown: string): Buffer | typeof NULL_VERSION {
  const id = parseVersionId(shown);
  return id === NULL_VERSION ? id : Buffer.from(id, 'hex');
}

/** `isPast` is true of a version that was removed or erased. */
export type FoundVersion = { version: Version; isPast: boolean };

export function readContent(rows: RowSource, shard: number, uploadId: Buffer): Promise<VaultContent | null> {
  return readRow(rows, vaultKeys.content(shard, uploadId), contentRecord);
}

export async function readTotals(rows: RowSource, vaultId: number): Promise<VaultTotals> {
  return (await readRow(rows, vaultKeys.totals(vaultId), vaultTotalsRecord)) ?? EMPTY_VAULT;
}

export async function readUsage(rows: RowSource, shard: number, owner: number): Promise<OwnerUsage> {
  return (await readRow(rows, vaultKeys.usage(shard, owner), ownerUsageRecord)) ?? { stored: 0, pending: 0 };
}

export function readCurrent(rows: RowSource, vaultId: number, key: string): Promise<Version | null> {
  return readRow(rows, vaultKeys.object(vaultId, key), versionRecord);
}

export function readMultipart(
  rows: RowSource,
  vaultId: number,
  multipartId: Buffer,
): Promise<Multipart | null> {
  return readRow(rows, vaultKeys.multipart(vaultId, multipartId), multipartRecord);
}

/** The rows must exist. */
export async function readParts(rows: RowSource, keys: readonly Buffer[]): Promise<StoredPart[]> {
  return (await rows.getMany(keys)).map((row) => decode(partRecord, row as Buffer, 'part'));
}

export async function readLifecycle(rows: RowSource, vaultId: number): Promise<LifecycleRule[]> {
  return (await readRow(rows, vaultKeys.lifecycle(vaultId), lifecycleRules)) ?? [];
}

/** It is known of a version that is gone too. */
export function readSequence(
  rows: RowSource,
  vaultId: number,
  key: string,
  id: Buffer | typeof NULL_VERSION,
): Promise<number | null> {
  return readRow(
    rows,
    id === NULL_VERSION ? vaultKeys.nullVersion(vaultId, key) : vaultKeys.versionById(vaultId, id),
    uint,
  );
}

/** By its own id, or as the key's null version. */
export async function readVersion(
  rows: RowSource,
  vaultId: number,
  key: string,
  id: Buffer | typeof NULL_VERSION,
): Promise<FoundVersion | null> {
  const sequence = await readSequence(rows, vaultId, key, id);
  if (sequence === null) return null;
  const [present, past] = await rows.getMany([
    vaultKeys.version(vaultId, key, sequence),
    vaultKeys.pastVersion(vaultId, key, sequence),
  ]);
  const row = present ?? past;
  return row ? { version: decode(versionRecord, row, 'version'), isPast: !present } : null;
}

/** A key's present or past versions, the newest first. */
export async function* scanVersions(
  store: KeyValueReader,
  space: 'version' | 'pastVersion',
  { vaultId, key, limit = Number.POSITIVE_INFINITY }: { vaultId: number; key: string; limit?: number },
): AsyncGenerator<Version> {
  for await (const { value } of store.scan({
    prefix: keyOf(VAULT_SPACES[space], vaultId, wholeKey(key)),
    limit,
  }))
    yield decode(versionRecord, value, 'version');
}
