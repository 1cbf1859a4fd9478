import { checkKey, KEY_BYTES_MAX } from '../../formats/vaults/names.ts';
import type { FolderScan } from '../files/folder-scan.ts';
import type { LeftOut } from '../files/left-out.ts';

export type PlannedFile = { path: string; key: string; size: number };

/** `special` are links and special files, which --skip-special accepts. `unnamed` can have no key. */
export type UploadPlan = {
  files: PlannedFile[];
  special: LeftOut[];
  unnamed: LeftOut[];
  emptyFolders: string[];
};

/** A vault holds only files. `prefix` is empty, or ends in a slash. */
export function planUpload({ items, leftOut, badNames }: FolderScan, prefix: string): UploadPlan {
  const plan: UploadPlan = { files: [], special: [...leftOut], unnamed: [...badNames], emptyFolders: [] };
  const omitted = [...leftOut, ...badNames];
  for (const [index, item] of items.entries()) {
    const { path } = item;
    const isInside = (other: { path: string } | undefined): boolean => Boolean(other?.path.startsWith(path));
    if (item.type === 'SymbolicLink') {
      plan.special.push({ path, reason: 'it is a symbolic link, and a vault holds only files' });
    } else if (item.type === 'Directory') {
      // The scan also lists private folders, each just before what it holds.
      if (!isInside(items[index + 1]) && !omitted.some(isInside)) plan.emptyFolders.push(path);
    } else if (checkKey(prefix + path)) {
      const bytes = Buffer.byteLength(prefix + path);
      plan.unnamed.push({
        path,
        reason: `its key would have ${bytes} bytes, and the limit is ${KEY_BYTES_MAX}`,
      });
    } else {
      plan.files.push({ path, key: prefix + path, size: item.version.size });
    }
  }
  return plan;
}
