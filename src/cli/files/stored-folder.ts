import { Refusal } from '../../base/refusal.ts';
import { foldersAbove } from '../../base/text/file-names.ts';
import type { FileEntry, Files } from '../../client/files.ts';
import { entryType } from '../../formats/swarm/manifest-links.ts';
import type { Metadata } from '../../formats/swarm/mantaray.ts';

/** The paths of `entries` count from the folder. `metadata` is the folder's own, where it has any. */
export type StoredFolder = { entries: FileEntry[]; metadata: Metadata };

/** `path` is that of a folder in the manifest, with no links on the way, or empty for all of it. */
export async function storedFolderAt(files: Files, reference: string, path: string): Promise<StoredFolder> {
  const prefix = path && `${path}/`;
  const folder: StoredFolder = { entries: [], metadata: {} };
  for await (const entry of files.list(reference)) {
    if (entry.path.startsWith(prefix))
      folder.entries.push({ ...entry, path: entry.path.slice(prefix.length) });
    else if (entry.path === path && entryType(entry.metadata) === 'folder') folder.metadata = entry.metadata;
  }
  if (path === '' && folder.entries.length === 0)
    throw new Refusal('not_found', 'The manifest lists no files. If it names a feed, read it through /bzz.');
  return folder;
}

/** The folders that these entries lie in. */
export function foldersOf(entries: readonly { path: string }[]): Set<string> {
  const folders = new Set<string>();
  for (const { path } of entries) {
    for (const folder of foldersAbove(path)) {
      if (folders.has(folder)) break;
      folders.add(folder);
    }
  }
  return folders;
}

/** Files, links and empty folders. The other folders follow from their paths. */
export function leavesOf(entries: FileEntry[]): FileEntry[] {
  const folders = foldersOf(entries);
  return entries.filter(({ path, metadata }) => entryType(metadata) !== 'folder' || !folders.has(path));
}
