import { posix } from 'node:path';
import { lookup } from 'mime-types';
import { type ByteSource, EMPTY, hex } from '../../formats/bytes.ts';
import { addressIn } from '../../formats/chunk.ts';
import {
  MANIFEST_FILES_MAX,
  MANIFEST_NODES_MAX,
  ManifestBuilder,
  META,
  PATH_BYTES_MAX,
  ROOT_PATH,
  type SaveFile,
} from '../../formats/manifest-builder.ts';
import type { Metadata } from '../../formats/mantaray.ts';
import type { FileRoot, FileWindow } from '../../formats/splitter.ts';
import { quote, Refusal } from '../../refusal.ts';
import { badCollection, type CollectionItem } from './tar-reader.ts';

/** With `faithful`, symbolic links, empty folders and the executable bit are kept too, which Bee drops. */
export type CollectionOptions = {
  indexDocument?: string | undefined;
  errorDocument?: string | undefined;
  encrypt: boolean;
  faithful: boolean;
};

/** A manifest is built in memory, so all that are under way share one budget. */
const NODES_UNDER_WAY_MAX = 2 * MANIFEST_NODES_MAX;
let nodesUnderWay = 0;

/** As Bee gives them, where it knows the extension. */
export function contentTypeFor(path: string): string {
  const type = /\.x[ms]l$/i.test(path) ? 'text/xml' : lookup(posix.extname(path)) || '';
  return type.startsWith('text/') ? `${type}; charset=utf-8` : type;
}

/** Without `./` and leading slashes. Empty for the collection's own root. */
function cleanPath(written: string): string {
  const path = posix.normalize(`./${written}`).replace(/^\.(\/|$)|\/$/g, '');
  if (path === '..' || path.startsWith('../') || path.includes('\0'))
    throw badCollection(`the path ${quote(written)} leads out of it`);
  if (Buffer.byteLength(path) > PATH_BYTES_MAX)
    throw badCollection(`the path ${quote(written)} is longer than ${PATH_BYTES_MAX} bytes`);
  return path;
}

export async function* saveCollection(
  items: AsyncIterable<CollectionItem>,
  save: SaveFile,
  options: CollectionOptions,
): AsyncGenerator<FileWindow, FileRoot> {
  const manifest = new ManifestBuilder();
  let [files, counted] = [0, 0];
  try {
    for await (const item of items) {
      const path = cleanPath(item.path);
      if (path === '' && item.kind !== 'folder') throw badCollection('a file in it has no name');
      if (path === '' || (!options.faithful && (item.kind === 'folder' || item.kind === 'symbolicLink')))
        continue;
      if (++files > MANIFEST_FILES_MAX)
        throw new Refusal('too_large', `A collection has at most ${MANIFEST_FILES_MAX} files. Split it.`);
      const reference =
        item.kind === 'hardLink'
          ? manifest.find(cleanPath(item.target))
          : (yield* save(item.kind === 'file' ? item.content : [])).reference;
      if (!reference) throw badCollection(`${quote(path)} is a link to a file that does not come before it`);
      manifest.add(path, Buffer.from(reference), metadataOf(item, path, options));
      nodesUnderWay += manifest.nodeCount - counted;
      counted = manifest.nodeCount;
      if (nodesUnderWay > NODES_UNDER_WAY_MAX)
        throw new Refusal('overloaded', 'Too many large collections are under way. Try again shortly.');
    }
    if (files === 0)
      throw new Refusal('invalid_collection', 'There are no files in the collection. Add at least one.');
    const { indexDocument, errorDocument } = options;
    const documents = {
      ...(indexDocument && { [META.indexDocument]: indexDocument }),
      ...(errorDocument && { [META.errorDocument]: errorDocument }),
    };
    if (indexDocument || errorDocument) manifest.add(ROOT_PATH, EMPTY, documents);
    return yield* manifest.save(save, options);
  } finally {
    nodesUnderWay -= counted;
  }
}

function metadataOf(item: CollectionItem, path: string, { faithful }: CollectionOptions): Metadata {
  const metadata: Metadata = {
    [META.contentType]: (item.kind === 'file' && item.contentType?.slice(0, 256)) || contentTypeFor(path),
    [META.filename]: posix.basename(path),
  };
  if (item.kind === 'folder') metadata[META.folder] = 'true';
  else if (item.kind === 'symbolicLink') metadata[META.link] = item.target.slice(0, PATH_BYTES_MAX);
  else if (faithful && item.isExecutable) metadata[META.executable] = 'true';
  return metadata;
}

/** One file under its name, as its manifest's index document. Without a name it takes its reference. */
export async function* saveNamedFile(
  source: ByteSource,
  save: SaveFile,
  file: { name: string; contentType: string; encrypt: boolean },
): AsyncGenerator<FileWindow, FileRoot> {
  const { reference } = yield* save(source);
  const name = file.name || hex(addressIn(reference));
  const manifest = new ManifestBuilder();
  manifest.add(ROOT_PATH, EMPTY, { [META.indexDocument]: name });
  manifest.add(name, reference, { [META.contentType]: file.contentType, [META.filename]: name });
  return yield* manifest.save(save, file);
}
