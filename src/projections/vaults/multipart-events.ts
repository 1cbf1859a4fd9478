import { EMPTY } from '../../base/bytes.ts';
import { orThrow } from '../../base/refusal.ts';
import type { VaultEvent } from '../../events/vaults.ts';
import type { Multipart, StoredPart } from '../../rules/vaults/multipart.ts';
import {
  checkMultipartStart,
  checkPartNumber,
  completedParts,
  openMultipart,
} from '../../rules/vaults/multipart.ts';
import type { OpenVault, VaultEntry } from './open-vault.ts';

// How the events of multipart uploads change a vault. Each runs all its checks before its first change.

export async function startMultipart(
  { entry }: VaultEntry,
  open: OpenVault,
  event: VaultEvent<'MultipartStarted'>,
): Promise<void> {
  const { vault, versions, multiparts } = open;
  const isTaken =
    (await versions.isIdTaken(event.multipartId)) || (await multiparts.get(event.multipartId)) !== null;
  orThrow(checkMultipartStart(vault, event, { isTaken, totals: versions.totals, now: entry.time }));
  multiparts.start({ ...event, startedAt: entry.time, activeAt: entry.time, partNumbers: EMPTY });
  count(open, 1);
}

export async function storePart(
  draft: VaultEntry,
  open: OpenVault,
  event: VaultEvent<'PartStored'>,
): Promise<void> {
  const { multiparts } = open;
  const multipart = orThrow(openMultipart(await multiparts.get(event.multipartId)));
  orThrow(checkPartNumber(event.number));
  const replaced = await multiparts.part(multipart, event.number);
  await draft.keepFile(open, event.file, { freed: replaced?.file.size ?? 0 });
  multiparts.setPart(multipart, { ...event, storedAt: draft.entry.time, offset: 0 });
  if (replaced) await draft.contents.releaseAll([replaced.file]);
}

export async function abortMultipart(
  draft: VaultEntry,
  open: OpenVault,
  { multipartId }: VaultEvent<'MultipartAborted'>,
): Promise<void> {
  const multipart = orThrow(openMultipart(await open.multiparts.get(multipartId)));
  await end(draft, open, multipart, () => []);
}

export async function completeMultipart(
  draft: VaultEntry,
  open: OpenVault,
  event: VaultEvent<'VersionStored'>,
): Promise<void> {
  const multipart = orThrow(openMultipart(await open.multiparts.get(event.versionId), event.key));
  await end(draft, open, multipart, (stored) => orThrow(completedParts(event, stored)));
}

/** No version names the parts that are not chosen, and none can once the upload has ended, so they are released. */
async function end(
  { contents }: VaultEntry,
  open: OpenVault,
  multipart: Multipart,
  choose: (stored: StoredPart[]) => StoredPart[],
): Promise<void> {
  const stored = await open.multiparts.parts(multipart);
  const kept = choose(stored);
  const numbers = new Set(kept.map(({ number }) => number));
  open.multiparts.end(multipart, kept);
  count(open, -1);
  await contents.releaseAll(stored.filter(({ number }) => !numbers.has(number)).map(({ file }) => file));
}

function count({ versions }: OpenVault, added: number): void {
  versions.totals = { ...versions.totals, multiparts: versions.totals.multiparts + added };
}
