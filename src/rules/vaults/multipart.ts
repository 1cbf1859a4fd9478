import { at } from '../../base/collections.ts';
import { Refusal } from '../../base/refusal.ts';
import { counted, formatSize } from '../../base/text/quantities.ts';
import type { Value } from '../../codec/codec.ts';
import { encode, uint } from '../../codec/codec.ts';
import { optional, struct } from '../../codec/composite.ts';
import type { Checksum, VaultEvent } from '../../events/vaults.ts';
import {
  multipartTerms,
  numberedPart,
  PARTS_MAX,
  partList,
  partListOf,
  partNumbers,
  versionId,
} from '../../events/vaults.ts';
import { checkKey } from '../../formats/vaults/names.ts';
import { hasPartNumber, unpackPartNumbers } from '../../formats/vaults/part-numbers.ts';
import { ruleBroken } from '../ledger/state.ts';
import type { Vault } from '../ledger/vaults/directory.ts';
import type { VaultTotals } from './versions.ts';
import { checkLockTerms, checkMetadata, checkTags } from './versions.ts';

// Multipart uploads, with S3's meaning: parts arrive in any order, and some of them then become a version.

export const MULTIPARTS_PER_VAULT_MAX = 10_000;
/** Of each part but the last. */
export const PART_BYTES_MIN = 5 * 2 ** 20;

/** An open upload. `activeAt` is when it began or last got a part. */
export const multipartRecord = struct({
  multipartId: versionId,
  ...multipartTerms,
  startedAt: uint,
  activeAt: uint,
  partNumbers,
});

/** `offset` is where a part of a version begins in it, and 0 while the upload is open. */
export const partRecord = struct({ ...numberedPart, storedAt: uint, offset: uint });

export type Multipart = Value<typeof multipartRecord>;
export type StoredPart = Value<typeof partRecord>;

/** A part as the writer names it when it completes the upload. */
export type ChosenPart = { number: number; etag: string; checksum: Checksum | null };

/** The lock is judged now, so that no writer sends its parts in vain, and again when the version is made. */
export function checkMultipartStart(
  vault: Vault,
  event: VaultEvent<'MultipartStarted'>,
  { isTaken, totals, now }: { isTaken: boolean; totals: VaultTotals; now: number },
): Refusal | null {
  if (isTaken) return ruleBroken('the id of the multipart upload is taken');
  if (totals.multiparts >= MULTIPARTS_PER_VAULT_MAX)
    return new Refusal(
      'not_permitted',
      `A vault has at most ${MULTIPARTS_PER_VAULT_MAX} open multipart uploads. Complete or abort some.`,
    );
  return (
    checkKey(event.key) ??
    checkMetadata(event.attributes.metadata) ??
    checkTags(event.tags) ??
    checkLockTerms(vault, event, now)
  );
}

/** `key` is given if the upload must be one of that key. */
export function openMultipart(multipart: Multipart | null, key = multipart?.key): Multipart | Refusal {
  return multipart && multipart.key === key ? multipart : multipartNotFound();
}

export function multipartNotFound(): Refusal {
  return new Refusal(
    'multipart_not_found',
    'This key has no such multipart upload. It may have been completed or aborted. Start a new one.',
  );
}

export function checkPartNumber(number: number): Refusal | null {
  if (number >= 1 && number <= PARTS_MAX) return null;
  return new Refusal('malformed', `There can be no part ${number}. Give a number from 1 to ${PARTS_MAX}.`);
}

/** The stored parts that a writer's list names, if they can make a version. */
export function chooseParts(
  stored: readonly StoredPart[],
  chosen: readonly ChosenPart[],
): StoredPart[] | Refusal {
  if (chosen.some(({ number }, index) => index > 0 && number <= at(chosen, index - 1).number))
    return new Refusal('part_order', 'The parts are out of order. List each once, by ascending number.');
  const byNumber = new Map(stored.map((part) => [part.number, part]));
  const parts: StoredPart[] = [];
  for (const { number, etag, checksum } of chosen) {
    const part = byNumber.get(number);
    const isSameChecksum =
      !checksum ||
      (checksum.algorithm === part?.checksum?.algorithm && checksum.value === part.checksum.value);
    if (part?.etag !== etag || !isSameChecksum)
      return new Refusal(
        'invalid_part',
        `Part ${number} is missing, or has another ETag or checksum. List it as UploadPart answered, or send it again.`,
      );
    parts.push(part);
  }
  const small = parts.slice(0, -1).find(({ file }) => file.size < PART_BYTES_MIN);
  if (!small) return parts;
  const remedy = `Give each part but the last at least ${formatSize(PART_BYTES_MIN)}.`;
  return new Refusal(
    'part_too_small',
    `Part ${small.number} has only ${counted(small.file.size, 'byte')}. ${remedy}`,
  );
}

/**
 * The parts that a version takes, with their offsets. A receipt shows the event alone, so its digest must be
 * that of these very parts.
 */
export function completedParts(
  event: VaultEvent<'VersionStored'>,
  stored: readonly StoredPart[],
): StoredPart[] | Refusal {
  const parts = stored.filter(({ number }) => hasPartNumber(event.partNumbers, number));
  const isListed =
    parts.length > 0 &&
    parts.length === unpackPartNumbers(event.partNumbers).length &&
    encode(optional(partList), event.partList).equals(
      encode(optional(partList), partListOf(parts.map(({ file }) => file))),
    );
  if (!isListed)
    return new Refusal(
      'invalid_part',
      'A part was replaced while the upload was being completed. List the parts again.',
    );
  let end = 0;
  return parts.map((part) => {
    end += part.file.size;
    return { ...part, offset: end - part.file.size };
  });
}
