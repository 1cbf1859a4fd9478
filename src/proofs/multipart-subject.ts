import { hex, sha256 } from '../base/bytes.ts';
import { at } from '../base/collections.ts';
import { Refusal } from '../base/refusal.ts';
import { decode } from '../codec/codec.ts';
import type { PartFile, PartList } from '../events/vaults.ts';
import { partFiles, partListOf } from '../events/vaults.ts';
import type { Hasher } from '../formats/swarm/chunk.ts';
import type { FileRoot } from '../formats/swarm/splitter.ts';
import { referenceOf } from '../formats/swarm/splitter.ts';
import { badProof } from '../log/entry-excerpt.ts';
import type { ByteRange, Content } from './file-range.ts';
import type { Receipt } from './receipt-format.ts';
import type { FileSubject, Given } from './receipt-subjects.ts';
import { checkFile, otherContent } from './receipt-subjects.ts';

// The parts of a multipart object, which a receipt lists and its event fixes with one digest.

/** Null if the receipt lists other parts than these, or none. */
export function shownParts(listed: PartList | null, { parts }: Receipt): PartFile[] | null {
  if (!listed || !parts || !sha256(parts).equals(listed.digest)) return null;
  const files = decode(partFiles, parts, 'receipt.parts');
  const { count, size } = partListOf(files);
  if (count !== listed.count || size !== listed.size || count === 0)
    throw badProof('its parts do not add up to the object');
  return files;
}

/** The part that has the byte at `position`, or else the last. `offset` is where it begins. */
export function partAt<File extends { size: number }>(
  files: readonly File[],
  position: number,
): { file: File; offset: number; isLast: boolean } {
  let [index, offset] = [0, 0];
  while (index < files.length - 1 && offset + at(files, index).size <= position)
    offset += at(files, index++).size;
  return { file: at(files, index), offset, isLast: index === files.length - 1 };
}

/** The number of the first part, counted from 1, whose bytes the content does not have. Null if it has all. */
export async function firstOtherPart(
  files: readonly PartFile[],
  content: Content,
  hasher: Hasher,
): Promise<number | null> {
  let offset = 0;
  for (const [index, { reference, size, redundancyLevel }] of files.entries()) {
    if (!reference.equals(await referenceOf(content.read(offset, offset + size), hasher, redundancyLevel)))
      return index + 1;
    offset += size;
  }
  return null;
}

/** `file` stands for the whole object, with the digest of its parts as its reference. */
export async function checkMultipart(
  listed: PartList,
  proof: Receipt,
  given: Given,
): Promise<{ subject: FileSubject; file: FileRoot }> {
  const files = shownParts(listed, proof);
  if (!files) throw badProof('it does not list the parts of the object');
  if (proof.treeHash || proof.encrypted)
    throw badProof('it is for a multipart object, which has no single reference');
  if (given.key)
    throw new Refusal(
      'bad_proof',
      'The reference could not be checked, because a multipart object has none. Leave it out.',
    );
  const { size, digest } = listed;
  const { content, hasher } = given;
  const isWhole = content?.size === size;
  const range = await checkRange(files, proof, { hasher, content: isWhole ? undefined : content });
  if (content && !isWhole && !range) throw otherContent(`it has ${content.size} bytes, not ${size}`);
  const other = isWhole ? await firstOtherPart(files, content, hasher) : null;
  if (other !== null)
    throw new Refusal(
      'bad_proof',
      `The content does not lead to the reference of the object's part ${other}. It is other content, unless that part was copied from an encrypted object, whose plaintext a multipart receipt cannot check.`,
    );
  const parts = files.map(({ reference }) => hex(reference));
  return {
    subject: { kind: 'file', reference: null, parts, path: null, folder: false, size, batchId: null, range },
    file: { reference: digest, size },
  };
}

/** Returns the range if content was checked as those bytes. */
async function checkRange(
  files: readonly PartFile[],
  proof: Receipt,
  given: Given,
): Promise<ByteRange | null> {
  if (!proof.range) return null;
  const { start, end, hashes } = proof.range;
  const { file, offset } = partAt(files, start);
  if (given.content && given.content.size !== end - start)
    throw otherContent(`it has ${given.content.size} bytes, not ${end - start}`);
  await checkFile(
    { ...file, batchId: null },
    { ...proof, range: { start: start - offset, end: end - offset, hashes } },
    given,
  );
  return given.content ? { start, end } : null;
}
