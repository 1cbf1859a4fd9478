import { isUtf8 } from 'node:buffer';
import type { Stats } from 'node:fs';
import { lstat, readdir, readlink, stat } from 'node:fs/promises';
import { mapAhead } from '../../base/collections.ts';
import { codeOf, quote, Refusal } from '../../base/refusal.ts';
import { modeMetadata } from '../../formats/swarm/file-modes.ts';
import { MANIFEST_FILES_MAX } from '../../formats/swarm/manifest-builder.ts';
import type { LeftOut } from './left-out.ts';
import { type FileVersion, type SourceChanges, versionOf } from './source-changes.ts';
import { notUtf8 } from './source-files.ts';

const NAMES_AT_ONCE = 16;

/** `path` counts from the folder, with forward slashes. A folder's ends in one. */
export type FolderItem = { path: string; mode: number } & (
  | { type: 'File'; version: FileVersion }
  | { type: 'SymbolicLink'; target: string }
  | { type: 'Directory' }
);

export function hasVanished(error: unknown): boolean {
  return codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR';
}

/** What a folder holds, in an order that does not depend on the file system. Links are not followed. */
export class FolderScan {
  /** Files, links, and the folders that are empty or private. Other folders follow from the paths. */
  readonly items: FolderItem[] = [];
  readonly leftOut: LeftOut[] = [];
  private readonly listings: { prefix: string; names: string[]; mtimeMs: number }[] = [];

  private constructor(
    private readonly folder: string,
    readonly changes: SourceChanges,
  ) {}

  static async of(folder: string, changes: SourceChanges): Promise<FolderScan> {
    const scan = new FolderScan(folder, changes);
    await scan.visit('', await stat(folder));
    return scan;
  }

  /** The path is not normalised, because `..` after a link leads elsewhere than it seems to. */
  onDisk(path: string): string {
    return this.folder.endsWith('/') ? this.folder + path : `${this.folder}/${path}`;
  }

  /** Records the names that have appeared since the scan. */
  async recordAdditions(): Promise<void> {
    for (const { prefix, names, mtimeMs } of this.listings) {
      const now = await stat(this.onDisk(prefix)).catch(() => null);
      if (!now || now.mtimeMs === mtimeMs) continue;
      const known = new Set(names);
      for (const name of await readdir(this.onDisk(prefix)).catch(() => []))
        if (!known.has(name)) this.changes.record(prefix + name, 'appeared');
    }
  }

  private async visit(prefix: string, { mode, mtimeMs }: Stats): Promise<void> {
    const listed = await this.unlessVanished(prefix, readdir(this.onDisk(prefix), 'buffer'));
    if (!listed) return;
    const unreadable = listed.find((name) => !isUtf8(name));
    if (unreadable) throw notUtf8('The name', Buffer.concat([Buffer.from(this.onDisk(prefix)), unreadable]));
    const names = listed.map(String).sort();
    this.listings.push({ prefix, names, mtimeMs });

    const countBefore = this.items.length;
    const isPrivate = Object.keys(modeMetadata(mode, true)).length > 0;
    if (prefix && isPrivate) this.add({ path: prefix, mode, type: 'Directory' });
    for await (const { path, stats } of mapAhead(names, NAMES_AT_ONCE, async (name) => ({
      path: prefix + name,
      stats: await this.unlessVanished(prefix + name, lstat(this.onDisk(prefix + name))),
    }))) {
      if (stats) await this.include(path, stats);
    }
    if (prefix && this.items.length === countBefore) this.add({ path: prefix, mode, type: 'Directory' });
  }

  private async include(path: string, stats: Stats): Promise<void> {
    const { mode } = stats;
    if (stats.isDirectory()) return this.visit(`${path}/`, stats);
    if (stats.isFile()) return this.add({ path, mode, type: 'File', version: versionOf(stats) });
    if (!stats.isSymbolicLink()) {
      const what = stats.isFIFO() ? 'a FIFO' : stats.isSocket() ? 'a socket' : 'a device';
      this.leftOut.push({ path, reason: `it is ${what}` });
      return;
    }
    const target = await this.unlessVanished(path, readlink(this.onDisk(path), 'buffer'));
    if (!target) return;
    if (!isUtf8(target)) throw notUtf8(`In the link ${quote(this.onDisk(path), 300)}, the target`, target);
    this.add({ path, mode, type: 'SymbolicLink', target: target.toString() });
  }

  private add(item: FolderItem): void {
    if (this.items.push(item) <= MANIFEST_FILES_MAX) return;
    throw new Refusal(
      'too_large',
      `A folder has at most ${MANIFEST_FILES_MAX} files. Store its parts, or an archive of it.`,
    );
  }

  private unlessVanished<T>(path: string, reading: Promise<T>): Promise<T | null> {
    return reading.catch((error) => {
      if (!hasVanished(error)) throw error;
      this.changes.record(path, 'vanished');
      return null;
    });
  }
}
