import type { Stats } from 'node:fs';
import { lstat } from 'node:fs/promises';
import { mapAhead } from '../../base/collections.ts';
import { quote } from '../../base/refusal.ts';
import { foldersAbove } from '../../base/text/file-names.ts';
import type { ContentAddress } from '../../client/vaults/object-content.ts';
import type { ObjectReport } from '../../formats/vaults/reports.ts';
import { type FolderPlan, isPlainPath, type PlannedEntry } from '../files/folder-plan.ts';
import type { LeftOut } from '../files/left-out.ts';
import { foldersOf } from '../files/stored-folder.ts';
import { entryMetadataOf } from './object-modes.ts';

/** The path of an empty object whose key ends in a slash ends in one too. S3 clients mark folders so. */
export type ObjectEntry = PlannedEntry & ContentAddress;

const CHECKS_AT_ONCE = 32;
const REMEDY = 'Fetch it by itself, as VAULT/KEY';

/** Any text is a key, so each is judged, and so is what stands in its way, before the first file is written. */
export async function planDownload(
  objects: AsyncIterable<ObjectReport>,
  prefix: string,
  target: string,
): Promise<FolderPlan<ObjectEntry>> {
  const leftOut: LeftOut[] = [];
  const safe: ObjectEntry[] = [];
  for await (const { vault, key, versionId, size, reference, partCount, metadata } of objects) {
    const path = key.slice(prefix.length);
    if (path === '' && size === 0) continue;
    const problem = problemWithPath(size === 0 ? path.replace(/\/$/, '') : path);
    if (problem) leftOut.push({ path: key, reason: problem });
    else
      safe.push({
        path,
        vault,
        key,
        versionId,
        size,
        reference,
        partCount,
        metadata: entryMetadataOf(metadata),
      });
  }

  const folders = [...foldersOf(safe)].sort((one, other) => one.length - other.length);
  const isFolder = new Set(folders);
  const statsAt = (path: string): Promise<Stats | null> => lstat(`${target}/${path}`).catch(() => null);
  const blocked = new Map<string, string>();
  const blockAbove = (path: string): string | undefined => blocked.get(foldersAbove(path).next().value ?? '');
  for (const folder of folders) {
    const stats = blockAbove(folder) ? null : await statsAt(folder);
    const obstacle =
      blockAbove(folder) ?? (stats && !stats.isDirectory() ? obstacleAt(folder, stats) : undefined);
    if (obstacle) blocked.set(folder, obstacle);
  }

  async function obstacleTo({ path }: ObjectEntry): Promise<string | undefined> {
    if (blockAbove(path) || path.endsWith('/')) return blockAbove(path);
    if (isFolder.has(path)) return `other keys need a folder of that name. ${REMEDY}`;
    const stats = await statsAt(path);
    return stats && !stats.isFile() ? obstacleAt(path, stats) : undefined;
  }

  const entries: ObjectEntry[] = [];
  const judged = mapAhead(safe, CHECKS_AT_ONCE, async (entry) => ({
    entry,
    reason: await obstacleTo(entry),
  }));
  for await (const { entry, reason } of judged) {
    if (reason) leftOut.push({ path: entry.key, reason });
    else if (!entry.path.endsWith('/')) entries.push(entry);
  }
  const free = ['', ...folders.filter((folder) => !blocked.has(folder))];
  return { folders: new Map(free.map((folder) => [folder, 0o777])), entries, leftOut };
}

function problemWithPath(path: string): string | undefined {
  if (path.includes('\\')) return `its key has a backslash, which some systems take for a slash. ${REMEDY}`;
  return isPlainPath(path) ? undefined : `its key is no plain path inside the folder. ${REMEDY}`;
}

function obstacleAt(path: string, stats: Stats): string {
  const other = stats.isDirectory() ? 'a folder' : stats.isFile() ? 'a file' : 'a special file';
  return `the target has ${stats.isSymbolicLink() ? 'a link' : other} at ${quote(path, 300)}. Move that away`;
}
