import { randomBytes } from 'node:crypto';
import { interval, take } from 'rxjs';
import { hex } from '../../base/bytes.ts';
import { collect } from '../../base/collections.ts';
import { asValue, Refusal } from '../../base/refusal.ts';
import {
  DOWNLOAD_NOTICE_MS,
  PARTS_PER_PAGE_MAX,
  VAULT_UPLOADS,
  VAULTS,
} from '../../cluster/protocol/vaults.ts';
import type { Part } from '../../events/vaults.ts';
import { isDeleteMarker, shownVersionId, sizeOfContent } from '../../events/vaults.ts';
import { unwrapObjectKey } from '../../formats/keys/derived-secrets.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import type { FetchChunks, ReadableFile } from '../../formats/swarm/joiner.ts';
import { openFile } from '../../formats/swarm/joiner.ts';
import type { RedundancyLevel } from '../../formats/swarm/redundancy/levels.ts';
import type { ObjectReport } from '../../formats/vaults/reports.ts';
import type { Vault } from '../../rules/ledger/vaults/directory.ts';
import { unconfirmedJumps } from '../../rules/ledger/vaults/jumps.ts';
import { endOfRetention } from '../../rules/vaults/locks.ts';
import type { StoredPart } from '../../rules/vaults/multipart.ts';
import type { Version } from '../../rules/vaults/versions.ts';
import { describeVersion } from '../../rules/vaults/versions.ts';
import type { Services } from '../services.ts';

/** The result describes versions as their owner sees them, with the keys of those that are encrypted. */
export async function objectReporter(
  { ledger, wallet }: Services,
  { name: vault }: Vault,
): Promise<(found: { version: Version; isLatest: boolean }) => ObjectReport> {
  const jumps = await unconfirmedJumps(ledger);
  return ({ version, isLatest }) => {
    const { key, file, partList, retention, legalHold, attributes } = version;
    return {
      vault,
      key,
      versionId: shownVersionId(version),
      size: sizeOfContent(version),
      reference: file && hex(referenceOfPart(wallet, file)),
      ...(partList && { partCount: partList.count }),
      redundancyLevel: file?.redundancyLevel ?? 0,
      storedAt: new Date(version.storedAt).toISOString(),
      retainUntil: retention && new Date(endOfRetention(version, jumps)).toISOString(),
      mode: retention?.mode ?? null,
      legalHold,
      isLatest,
      deleteMarker: isDeleteMarker(version),
      etag: attributes.etag,
      contentType: attributes.contentType,
      metadata: Object.fromEntries(attributes.metadata.map(({ name, value }) => [name, value])),
    };
  };
}

/** With its key, if it is encrypted. */
export function referenceOfPart(wallet: SigningKey, { reference, wrappedKey }: Part): Buffer {
  return wrappedKey ? Buffer.concat([reference, unwrapObjectKey(wallet, wrappedKey)]) : reference;
}

/** As `objectReporter`, with what only the parts of a multipart version say. */
export async function wholeReport(
  services: Services,
  vault: Vault,
  found: { version: Version; isLatest: boolean },
): Promise<ObjectReport> {
  const report = (await objectReporter(services, vault))(found);
  if (!found.version.partList) return report;
  const files = await filesOf(services, vault, found.version);
  return {
    ...report,
    parts: files.map((file) => hex(referenceOfPart(services.wallet, file))),
    redundancyLevel: Math.min(...files.map(({ redundancyLevel }) => redundancyLevel)) as RedundancyLevel,
  };
}

/** A version's parts from the n-th on, or from the one that has the byte at `offset`. A single file is one part. */
export async function* partsOf(
  { issuers }: Services,
  vault: Vault,
  { file, partList, versionId, attributes: { etag, checksum }, storedAt }: Version,
  {
    from = 0,
    offset = null,
    pageSize = PARTS_PER_PAGE_MAX,
  }: { from?: number; offset?: number | null; pageSize?: number } = {},
): AsyncGenerator<StoredPart> {
  if (file && from === 0) yield { number: 1, file, etag, checksum, storedAt, offset: 0 };
  const count = partList?.count ?? 0;
  for (let start = { from, offset }; start.from < count; ) {
    const page = await issuers.askVault(vault, VAULTS.parts, { versionId, count, ...start, limit: pageSize });
    yield* page.parts;
    start = { from: page.from + pageSize, offset: null };
  }
}

export async function filesOf(services: Services, vault: Vault, version: Version): Promise<Part[]> {
  return (await collect(partsOf(services, vault, version))).map(({ file }) => file);
}

/** Refuses a delete marker. */
export function requireContent(vault: Vault, version: Version): void {
  if (isDeleteMarker(version))
    throw new Refusal(
      'key_not_found',
      `${describeVersion(vault, version)} is a delete marker, which has no content.`,
    );
}

/** Most reads of a multipart version are for a range, and need few of its parts. */
const PARTS_READ_AHEAD = 16;

/** A shorter read is fetched in one go, so it has nothing to lose. */
const ANNOUNCED_BYTES_MIN = 64 * 1024;
/** So that a client which barely reads cannot keep a removed version on disk for ever. */
const DOWNLOAD_HOURS_MAX = 6;

/** Has the issuer keep the version's chunks until the result is called. The read goes on if that fails. */
async function announceDownload(
  { issuers }: Services,
  { shard }: Vault,
  { versionId }: Version,
): Promise<() => void> {
  const downloadId = randomBytes(8);
  const tell = (isOver: boolean): Promise<unknown> =>
    issuers.askVaults(VAULT_UPLOADS.download, { shard, downloadId, versionId, isOver }).catch(asValue);
  await tell(false);
  const reminders = interval(DOWNLOAD_NOTICE_MS)
    .pipe(take((DOWNLOAD_HOURS_MAX * 3_600_000) / DOWNLOAD_NOTICE_MS))
    .subscribe(() => void tell(false));
  return () => {
    reminders.unsubscribe();
    void tell(true);
  };
}

/** A version's bytes as one file. Every chunk is hashed before it is given out. */
export function openVersion(
  services: Services,
  vault: Vault,
  version: Version,
  fetch: FetchChunks,
): ReadableFile {
  requireContent(vault, version);
  const size = sizeOfContent(version);
  return {
    size,
    async *read(start = 0, end = size, bytesAhead?: number) {
      const finish =
        end - start > ANNOUNCED_BYTES_MIN ? await announceDownload(services, vault, version) : null;
      try {
        for await (const { file, offset } of partsOf(services, vault, version, {
          offset: start,
          pageSize: PARTS_READ_AHEAD,
        })) {
          const opened = await openFile(referenceOfPart(services.wallet, file), fetch);
          yield* opened.read(Math.max(0, start - offset), Math.min(file.size, end - offset), bytesAhead);
          if (offset + file.size >= end) return;
        }
      } finally {
        finish?.();
      }
    },
  };
}
