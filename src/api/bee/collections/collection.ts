import { createHash, type Hash } from 'node:crypto';
import { posix } from 'node:path';
import { lookup } from 'mime-types';
import { type ByteSource, EMPTY, hex, mapKey } from '../../../base/bytes.ts';
import { quote, Refusal } from '../../../base/refusal.ts';
import { addressIn } from '../../../formats/swarm/chunk.ts';
import { modeMetadata } from '../../../formats/swarm/file-modes.ts';
import {
  MANIFEST_FILES_MAX,
  MANIFEST_NODES_MAX,
  ManifestBuilder,
  META,
  PATH_BYTES_MAX,
  ROOT_PATH,
  type SaveFile,
} from '../../../formats/swarm/manifest-builder.ts';
import type { Metadata } from '../../../formats/swarm/mantaray.ts';
import type { FileRoot, FileWindow } from '../../../formats/swarm/splitter.ts';
import { badCollection, type CollectionItem } from './collection-item.ts';
import { cleanPath, type Member, Members } from './members.ts';

export type CollectionOptions = {
  indexDocument?: string | undefined;
  errorDocument?: string | undefined;
  encrypt: boolean;
  /** Keeps symbolic links, empty folders and the executable bit, which Bee drops. */
  faithful: boolean;
  /** With `faithful`, also keeps permissions that are narrower than the usual ones. */
  keepModes?: boolean;
  /** Hears of each link, special file or named document that the manifest will not hold. */
  onLeftOut?(path: string, reason: string): void;
};

/** A manifest is built in memory, so all that are under way share one budget. */
const NODES_UNDER_WAY_MAX = 2 * MANIFEST_NODES_MAX;
let nodesUnderWay = 0;

/** As Bee gives them, where it knows the extension. */
export function contentTypeFor(path: string): string {
  const type = /\.x[ms]l$/i.test(path) ? 'text/xml' : lookup(posix.extname(path)) || '';
  return type.startsWith('text/') ? `${type}; charset=utf-8` : type;
}

export async function* saveCollection(
  items: AsyncIterable<CollectionItem>,
  save: SaveFile,
  options: CollectionOptions,
): AsyncGenerator<FileWindow, FileRoot> {
  const [manifest, members] = [new ManifestBuilder(), new Members()];
  let [files, counted] = [0, 0];
  try {
    for await (const item of items) {
      const path = cleanPath(item.path);
      if (path === '' && item.kind !== 'folder') throw badCollection('a file in it has no name');
      if (path === '') continue;
      const member = yield* memberOf(item, members, save, options);
      const isNew = members.add(path, member);
      if (member.kind === 'special' && isNew) options.onLeftOut?.(path, `it is ${member.what}`);
      if (member.kind === 'special' || (member.kind === 'folder' && !options.faithful)) continue;
      if (++files > MANIFEST_FILES_MAX)
        throw new Refusal('too_large', `A collection has at most ${MANIFEST_FILES_MAX} files. Split it.`);
      const reference = member.kind === 'file' ? member.reference : (yield* save([])).reference;
      // An entry that this replaces has the same content, since `members` refuses any other.
      manifest.add(path, reference, metadataOf(item, member, path, options));
      nodesUnderWay += manifest.nodeCount - counted;
      counted = manifest.nodeCount;
      if (nodesUnderWay > NODES_UNDER_WAY_MAX)
        throw new Refusal('overloaded', 'Too many large collections are under way. Try again shortly.');
    }
    if (files === 0)
      throw new Refusal('invalid_collection', 'There are no files in the collection. Add at least one.');
    const documents = documentsOf(members, options);
    if (Object.keys(documents).length > 0) manifest.add(ROOT_PATH, EMPTY, documents);
    return yield* manifest.save(save, options);
  } finally {
    nodesUnderWay -= counted;
  }
}

/** Stores a file's content. A hard link is whatever its target is. */
async function* memberOf(
  item: CollectionItem,
  members: Members,
  save: SaveFile,
  { encrypt, faithful }: CollectionOptions,
): AsyncGenerator<FileWindow, Member> {
  if (item.kind === 'file') {
    const hash = encrypt ? createHash('sha256') : null;
    const { reference } = yield* save(hash ? hashing(item.content, hash) : item.content);
    // The copy keeps the manifest from holding on to a whole window's memory.
    return { kind: 'file', reference: Buffer.from(reference), digest: mapKey(hash?.digest() ?? reference) };
  }
  if (item.kind === 'hardLink') {
    const target = members.get(cleanPath(item.target));
    if (target && target.kind !== 'folder') return target;
    throw badCollection(`${quote(item.path, 300)} is a link to a file that does not come before it`);
  }
  if (item.kind !== 'symbolicLink') return item;
  if (!faithful) return { kind: 'special', what: 'a symbolic link, which takes the header skep-faithful' };
  if (Buffer.byteLength(item.target) <= PATH_BYTES_MAX) return item;
  throw badCollection(
    `the target of the link ${quote(item.path, 300)} has more than ${PATH_BYTES_MAX} bytes`,
  );
}

async function* hashing(content: ByteSource, hash: Hash): AsyncGenerator<Uint8Array> {
  for await (const piece of content) {
    hash.update(piece);
    yield piece;
  }
}

function metadataOf(
  item: CollectionItem,
  member: Member,
  path: string,
  { faithful, keepModes }: CollectionOptions,
): Metadata {
  const names = {
    [META.contentType]: (item.kind === 'file' && item.contentType) || contentTypeFor(path),
    [META.filename]: posix.basename(path),
  };
  if (member.kind === 'symbolicLink') return { ...names, [META.link]: member.target };
  const isFolder = member.kind === 'folder';
  return {
    ...names,
    ...(isFolder && { [META.folder]: 'true' }),
    ...(faithful && !isFolder && ((item.mode ?? 0) & 0o100) !== 0 && { [META.executable]: 'true' }),
    ...(faithful && keepModes && item.mode !== undefined && modeMetadata(item.mode, isFolder)),
  };
}

/** Bee's clients name a document whether or not it is there, so a missing one is reported and not refused. */
function documentsOf(
  members: Members,
  { indexDocument, errorDocument, onLeftOut }: CollectionOptions,
): Metadata {
  const documents: Metadata = {};
  if (indexDocument) {
    if (!members.hasFileNamed(indexDocument))
      onLeftOut?.(indexDocument, 'it is named as the index document, but was not sent');
    documents[META.indexDocument] = indexDocument;
  }
  if (errorDocument) {
    const path = cleanPath(errorDocument);
    if (!members.isFile(path)) onLeftOut?.(path, 'it is named as the error document, but was not sent');
    documents[META.errorDocument] = path;
  }
  return documents;
}

/**
 * One file under its name, as its manifest's index document. Without a name it takes its reference. Its type is
 * asked for once its content has been read.
 */
export async function* saveNamedFile(
  source: ByteSource,
  save: SaveFile,
  file: { name: string; contentType(): string; encrypt: boolean },
): AsyncGenerator<FileWindow, FileRoot> {
  const { reference } = yield* save(source);
  const name = file.name || hex(addressIn(reference));
  const manifest = new ManifestBuilder();
  manifest.add(ROOT_PATH, EMPTY, { [META.indexDocument]: name });
  manifest.add(name, reference, { [META.contentType]: file.contentType(), [META.filename]: name });
  return yield* manifest.save(save, file);
}
