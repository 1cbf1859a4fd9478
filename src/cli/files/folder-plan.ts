import { quote, Refusal } from '../../base/refusal.ts';
import type { FileEntry } from '../../client/files.ts';
import { storedMode } from '../../formats/swarm/file-modes.ts';
import { META } from '../../formats/swarm/manifest-builder.ts';
import { entryType } from '../../formats/swarm/manifest-links.ts';
import type { Metadata } from '../../formats/swarm/mantaray.ts';
import { type LeftOut, linksLeadingOut } from './left-out.ts';
import { foldersOf, type StoredFolder } from './stored-folder.ts';

export type PlannedEntry = { path: string; metadata: Metadata };

/** What `get` will write. `folders` has each one's mode, with parents first and "" for the target itself. */
export type FolderPlan<Entry extends PlannedEntry = FileEntry> = {
  folders: Map<string, number>;
  entries: Entry[];
  leftOut: LeftOut[];
};

/** Anybody may have made the manifest, so all of it is judged before the first file is written. */
export async function planFolder(
  { entries, metadata }: StoredFolder,
  { outsideLinks }: { outsideLinks?: boolean },
): Promise<FolderPlan> {
  for (const { path } of entries) requireInside(path);
  const named = entries.filter(({ pathHex }) => !pathHex);
  const folders = new Map(['', ...foldersOf(named)].map((path) => [path, 0o777]));
  const targets = new Map<string, string>();
  folders.set('', folderMode(metadata));
  for (const entry of named) {
    const target = entry.metadata[META.link];
    if (entryType(entry.metadata) === 'folder') folders.set(entry.path, folderMode(entry.metadata));
    else if (target !== undefined && !folders.has(entry.path)) targets.set(entry.path, target);
  }
  const outside = outsideLinks ? new Set() : await linksLeadingOut(targets);

  function obstacleTo({ path, pathHex, reference }: FileEntry): string | undefined {
    if (pathHex) return `its name is not UTF-8. Fetch it as ${reference}`;
    if (folders.has(path)) return 'a folder has the same name. Fetch it as REFERENCE/PATH';
    const target = targets.get(path);
    if (target === '' || target?.includes('\0')) return 'it is a link without a usable target';
    if (outside.has(path))
      return 'it is a link that leads out of the folder. Add --outside-links to allow that';
    return undefined;
  }

  const plan: FolderPlan = {
    folders: new Map([...folders].sort(([one], [other]) => one.length - other.length)),
    entries: [],
    leftOut: [],
  };
  for (const entry of entries) {
    if (entryType(entry.metadata) === 'folder' && !entry.pathHex) continue;
    const reason = obstacleTo(entry);
    if (reason) plan.leftOut.push({ path: entry.path, reason });
    else plan.entries.push(entry);
  }
  return plan;
}

function folderMode(metadata: Metadata): number {
  return (storedMode(metadata) ?? 0o777) | 0o700;
}

/** Whether each step of the path is a plain name, so that it stays inside a folder that has no links. */
export function isPlainPath(path: string): boolean {
  const isUnsafe = (step: string): boolean =>
    ['', '.', '..'].includes(step) ||
    step.includes('\0') ||
    (process.platform === 'win32' && /[\\:]|[. ]$/.test(step));
  return !path.split('/').some(isUnsafe);
}

function requireInside(path: string): void {
  if (!isPlainPath(path)) {
    throw new Refusal(
      'invalid_manifest',
      `The manifest has the path ${quote(path, 300)}, which would not stay inside the folder. Nothing was written. Fetch single files as REFERENCE/PATH.`,
    );
  }
}
