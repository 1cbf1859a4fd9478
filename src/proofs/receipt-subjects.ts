import { hex, mapKey } from '../base/bytes.ts';
import { Refusal } from '../base/refusal.ts';
import type { Hasher } from '../formats/swarm/chunk.ts';
import { ADDRESS_BYTES, addressIn } from '../formats/swarm/chunk.ts';
import type { LoadNode } from '../formats/swarm/manifest.ts';
import { ManifestReader } from '../formats/swarm/manifest.ts';
import { looksLikeManifest } from '../formats/swarm/mantaray.ts';
import type { RedundancyLevel } from '../formats/swarm/redundancy/levels.ts';
import type { FileRoot } from '../formats/swarm/splitter.ts';
import { referenceOf } from '../formats/swarm/splitter.ts';
import type { RetentionMode } from '../formats/vaults/retention.ts';
import { badProof } from '../log/entry-excerpt.ts';
import { isPlaintextOf } from './encrypted-file.ts';
import { type LeveledFile, leadsTo, levelProvedBy, levelsFor } from './file-levels.ts';
import type { ByteRange, Content } from './file-range.ts';
import { contentOfBytes, referenceOfRange } from './file-range.ts';
import type { Receipt } from './receipt-format.ts';
import { MANIFEST_START_BYTES } from './receipt-format.ts';

// What a receipt is for: a file, a part of one, or a name in a folder.

export type FileSubject = {
  kind: 'file';
  /** Null for a multipart object, which has the references of its `parts` instead. */
  reference: string | null;
  parts?: string[];
  /** With a path, it is the folder's manifest that was accepted, and it lists this name with a hash. */
  path: string | null;
  /** True if the upload is shown to be a folder's manifest. */
  folder: boolean;
  /** Null for a folder. */
  size: number | null;
  /** Null for an object of a vault. */
  batchId: string | null;
  /** The bytes that the content was checked as, if it was only a part of the file. */
  range: ByteRange | null;
} & Partial<ObjectFacts>;

/** `lockedAt` is when the lock came to be as it is shown. */
export type ObjectFacts = {
  vault: string;
  key: string;
  versionId: string;
  retainUntil: string | null;
  mode: RetentionMode | null;
  legalHold: boolean;
  lockedAt: string;
};

/** `key` is an encrypted upload's whole reference, and `groupKey` the key of an encrypted message. */
export type Given = {
  hasher: Hasher;
  content?: Content | undefined;
  key?: Buffer | undefined;
  groupKey?: Buffer | undefined;
};

/** `file` is the root that the receipt is about. */
export async function checkFile(
  accepted: LeveledFile & { batchId: Buffer | null },
  proof: Receipt,
  given: Given,
): Promise<{ subject: FileSubject; file: FileRoot }> {
  const { hasher, content, key } = given;
  const upload = { ...accepted, redundancyLevel: levelOf(accepted, proof) };
  const file = proof.within ? await fileWithin(upload.reference, proof.within, hasher) : upload;
  const { range } = proof;
  if (range && (range.start >= range.end || range.end > file.size))
    throw badProof('the range lies outside the file');
  if (key && !addressIn(key).equals(upload.reference))
    throw badProof('it is for another reference than the one given');
  if (proof.folder) await checkFolder(upload, proof.folder, hasher);
  const isFolder = proof.folder !== null && !proof.within;

  const part = content ? await checkContent(file, proof, { ...given, content }) : null;
  // Content that matches is what its holder stored, even if it happens to be a manifest.
  const folder = isFolder && !content;
  const subject = {
    kind: 'file',
    reference: hex(upload.reference),
    path: proof.within?.path ?? null,
    folder,
    size: folder ? null : file.size,
    batchId: upload.batchId && hex(upload.batchId),
    range: part,
  } as const;
  return { subject, file };
}

function levelOf(upload: LeveledFile, { treeHash }: Receipt): RedundancyLevel | undefined {
  if (!treeHash) return upload.redundancyLevel;
  const level = levelProvedBy(upload, treeHash);
  if (level === undefined) throw badProof('the root that it shows is that of another file');
  return level;
}

/** Returns the range that was checked, or null for the whole file. */
async function checkContent(
  file: LeveledFile,
  { range, folder, within, encrypted }: Receipt,
  { hasher, content, key }: Given & { content: Content },
): Promise<ByteRange | null> {
  const mismatch = (problem: string): Refusal =>
    folder && !within
      ? new Refusal(
          'bad_proof',
          'The receipt is for a folder. To check a file in it, ask for a receipt of REFERENCE/PATH.',
        )
      : otherContent(problem);
  const { size } = file;
  const isPart = range !== null && content.size !== size;
  const wanted = isPart ? range.end - range.start : size;
  if (content.size !== wanted) throw mismatch(`it has ${content.size} bytes, not ${wanted}`);
  if (key && key.length > ADDRESS_BYTES) {
    if (!encrypted?.length)
      throw noPlaintext(
        'This receipt lacks the chunks to check its plaintext, which one has for up to 11 MiB, if it was asked for with the whole reference.',
      );
    if (isPart || !(await isPlaintextOf(key, content, encrypted, hasher)))
      throw otherContent('it does not encrypt to that reference');
    return null;
  }
  const isSame = await leadsTo(file, (level) =>
    isPart
      ? referenceOfRange(size, range, range.hashes, content, hasher, level)
      : referenceOf(content.read(0, size), hasher, level),
  );
  if (isSame) return isPart ? { start: range.start, end: range.end } : null;
  throw encrypted
    ? noPlaintext('To check its plaintext, give the whole reference of 128 digits too, with --reference.')
    : mismatch('it leads to another reference');
}

async function checkFolder(
  file: LeveledFile,
  { start, hashes }: NonNullable<Receipt['folder']>,
  hasher: Hasher,
): Promise<void> {
  const range = { start: 0, end: MANIFEST_START_BYTES };
  const isStart =
    file.size >= range.end &&
    (await leadsTo(file, (level) =>
      referenceOfRange(file.size, range, hashes, contentOfBytes(start), hasher, level),
    ));
  if (!isStart || !looksLikeManifest(start)) throw badProof('the upload is no folder');
}

async function fileWithin(
  manifest: Buffer,
  { path, nodes, size, treeHash }: NonNullable<Receipt['within']>,
  hasher: Hasher,
): Promise<LeveledFile> {
  const byReference = new Map<string, Buffer>();
  for (const node of nodes)
    for (const level of levelsFor(node.length))
      byReference.set(mapKey(await referenceOf([node], hasher, level)), node);
  const load: LoadNode = async (reference) =>
    byReference.get(mapKey(reference)) ?? Promise.reject(badProof('it lacks a node of the manifest'));
  const reference = (await new ManifestReader(manifest, load).lookup(path))?.reference;
  const redundancyLevel = reference && levelProvedBy({ reference, size }, treeHash);
  if (!reference || redundancyLevel === undefined) throw badProof('the manifest has no such file');
  return { reference, size, redundancyLevel };
}

export function otherContent(problem: string): Refusal {
  return new Refusal('bad_proof', `The receipt is not for this content: ${problem}.`);
}

function noPlaintext(remedy: string): Refusal {
  return new Refusal(
    'bad_proof',
    `The content could not be checked, because the receipt is for an encrypted upload. ${remedy}`,
  );
}
