import { hex } from '../base/bytes.ts';
import type { StampEvent } from '../events/stamps.ts';
import type { Part, VaultEvent } from '../events/vaults.ts';
import { isDeleteMarker, partListOf, shownVersionId, sizeOfContent } from '../events/vaults.ts';
import { addressIn } from '../formats/swarm/chunk.ts';
import type { FileRoot } from '../formats/swarm/splitter.ts';
import { referenceOf } from '../formats/swarm/splitter.ts';
import { badProof } from '../log/entry-excerpt.ts';
import { isoTime } from '../log/entry-time.ts';
import { levelsFor } from './file-levels.ts';
import { checkMultipart, firstOtherPart, shownParts } from './multipart-subject.ts';
import type { Receipt } from './receipt-format.ts';
import { hasFileParts } from './receipt-format.ts';
import type { FileSubject, Given, ObjectFacts } from './receipt-subjects.ts';
import { checkFile, otherContent } from './receipt-subjects.ts';

// What a receipt by name is for: a version with its lock, or an erasure.

export type ErasureSubject = {
  kind: 'erasure';
  /** Both are null for a file that was stored by its reference. */
  vault: string | null;
  key: string | null;
  reason: string;
  /** `size` is null for a pin. A multipart version has `references` only if the receipt lists its parts. */
  erased: { versionId: string | null; references: string[]; size: number | null }[];
  /** For messages, the positions from `from` up to `to`. `erased` is then empty. */
  messages?: { streamId: string; partition: number; from: number; to: number; byAge: boolean };
};

export type ErasingEvent = VaultEvent<'VersionsErased'> | StampEvent<'FileErased' | 'PinErased'>;

/** An event that is shown to stand in the log, with its entry's time. */
export type Dated<Event> = { event: Event; time: number };

/** `relocked` is a later event of the same log, which the receipt gives as the version's lock. */
export async function checkObject(
  stored: Dated<VaultEvent<'VersionStored'>>,
  relocked: Dated<VaultEvent> | null,
  proof: Receipt,
  given: Given,
): Promise<{ subject: FileSubject; file: FileRoot }> {
  const { vaultId, vault, key, versionId, file: single, partList } = stored.event;
  if (!single === !partList || (single && proof.parts))
    throw badProof('an object has either one file or a list of parts');
  if (proof.within || proof.folder) throw badProof('it is for an object, which is no folder');
  const { event: lock, time } = relocked ?? stored;
  const isOwnLock =
    lock === stored.event ||
    (lock.type === 'LockChanged' &&
      lock.vaultId === vaultId &&
      lock.key === key &&
      lock.versionId.equals(versionId));
  if (!isOwnLock) throw badProof('the lock that it shows is that of another version');

  const { retention, legalHold } = lock as VaultEvent<'VersionStored' | 'LockChanged'>;
  const { subject, file } = await (partList
    ? checkMultipart(partList, proof, given)
    : checkFile({ ...(single as Part), batchId: null }, proof, given));
  const facts: ObjectFacts = {
    vault,
    key,
    versionId: shownVersionId(stored.event),
    retainUntil: retention && isoTime(retention.until),
    mode: retention?.mode ?? null,
    legalHold,
    lockedAt: isoTime(time),
  };
  return { subject: { ...subject, ...facts }, file };
}

/** Content that is given must be that of one of the erased files. */
export async function checkErasureOf(
  event: ErasingEvent,
  proof: Receipt,
  { content, key, hasher }: Given,
): Promise<ErasureSubject> {
  if (hasFileParts(proof)) throw badProof('it is for an erasure, which has none of the parts of a file');
  const subject = subjectOf(event, proof);
  const listed =
    event.type === 'VersionsErased'
      ? event.versions.map(({ partList }) => shownParts(partList, proof)).find(Boolean)
      : null;
  if (proof.parts && !listed) throw badProof('it lists the parts of none of the erased versions');
  const names = (reference: Buffer): boolean =>
    subject.erased.some(({ references }) => references.length === 1 && references[0] === hex(reference));
  if (key && !names(addressIn(key))) throw badProof('it is for another reference than the one given');
  if (!content) return subject;
  if (
    listed &&
    content.size === partListOf(listed).size &&
    (await firstOtherPart(listed, content, hasher)) === null
  )
    return subject;
  for (const level of levelsFor(content.size))
    if (names(await referenceOf(content.read(0, content.size), hasher, level))) return subject;
  throw otherContent('it is none of the erased files, or that was encrypted');
}

function subjectOf(event: ErasingEvent, proof: Receipt): ErasureSubject {
  const { reason } = event;
  if (event.type !== 'VersionsErased') {
    const size = event.type === 'FileErased' ? event.size : null;
    return {
      kind: 'erasure',
      vault: null,
      key: null,
      reason,
      erased: [{ versionId: null, references: [hex(event.reference)], size }],
    };
  }
  const erased = event.versions
    .filter((version) => !isDeleteMarker(version))
    .map((version) => ({
      versionId: shownVersionId(version),
      references: (version.file ? [version.file] : (shownParts(version.partList, proof) ?? [])).map(
        ({ reference }) => hex(reference),
      ),
      size: sizeOfContent(version),
    }));
  return { kind: 'erasure', vault: event.vault, key: event.key, reason, erased };
}
