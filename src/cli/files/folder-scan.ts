import { isUtf8 } from 'node:buffer';
import { constants, type Stats } from 'node:fs';
import { type FileHandle, lstat, open, readdir, readlink, stat } from 'node:fs/promises';
import { mapAhead } from '../../base/collections.ts';
import { codeOf, quote, Refusal } from '../../base/refusal.ts';
import { quoteName } from '../../base/text/file-names.ts';
import { modeMetadata } from '../../formats/swarm/file-modes.ts';
import { MANIFEST_FILES_MAX } from '../../formats/swarm/manifest-builder.ts';
import type { LeftOut } from './left-out.ts';
import { type FileVersion, type SourceChanges, versionOf } from './source-changes.ts';
import { notUtf8 } from './source-files.ts';

const NAMES_AT_ONCE = 16;
/** A file may have become a link or a FIFO since the scan. Neither is followed or waited for. */
const READ_FLAGS = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK;

export type OpenedFile = { handle: FileHandle; stats: Stats };

/** `path` counts from the folder, with forward slashes. A folder's ends in one. */
export type FolderItem = { path: string; mode: number } & (
  | { type: 'File'; version: FileVersion }
  | { type: 'SymbolicLink'; target: string }
  | { type: 'Directory' }
);

/**
 * A manifest is stored whole or not at all, so a name that it cannot hold refuses the folder, and so do too
 * many. Objects are stored one by one, so any number will do, and such a name is only left out.
 */
export type ScanPurpose = 'manifest' | 'objects';

function hasVanished(error: unknown): boolean {
  return codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR';
}

/** What a folder holds, in an order that does not depend on the file system. Links are not followed. */
export class FolderScan {
  /** Files, links, and the folders that are empty or private. Other folders follow from the paths. */
  readonly items: FolderItem[] = [];
  /** FIFOs, sockets and devices. */
  readonly leftOut: LeftOut[] = [];
  /** The names that are not UTF-8, in a scan for objects. */
  readonly badNames: LeftOut[] = [];
  private readonly listings: { prefix: string; names: string[]; mtimeMs: number }[] = [];

  private constructor(
    private readonly folder: string,
    readonly changes: SourceChanges,
    private readonly purpose: ScanPurpose,
  ) {}

  static async of(
    folder: string,
    changes: SourceChanges,
    purpose: ScanPurpose = 'manifest',
  ): Promise<FolderScan> {
    const scan = new FolderScan(folder, changes, purpose);
    await scan.visit('', await stat(folder));
    return scan;
  }

  /** The path is not normalised, because `..` after a link leads elsewhere than it seems to. */
  onDisk(path: string): string {
    return this.folder.endsWith('/') ? this.folder + path : `${this.folder}/${path}`;
  }

  /** Null if the path no longer names a file, which is recorded as a change. */
  async open(path: string): Promise<OpenedFile | null> {
    const handle = await open(this.onDisk(path), READ_FLAGS).catch((error) =>
      hasVanished(error) || codeOf(error) === 'ELOOP' ? null : Promise.reject(error),
    );
    const stats = await handle?.stat();
    if (handle && stats?.isFile()) return { handle, stats };
    await handle?.close();
    this.changes.record(path, 'vanished');
    return null;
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
    for (const name of listed.filter((each) => !isUtf8(each))) {
      if (this.purpose === 'manifest')
        throw notUtf8('The name', Buffer.concat([Buffer.from(this.onDisk(prefix)), name]));
      this.badNames.push({ path: prefix + name, reason: `its name, ${quoteName(name)}, is not UTF-8` });
    }
    const names = listed
      .filter((name) => isUtf8(name))
      .map(String)
      .sort();
    this.listings.push({ prefix, names: listed.map(String), mtimeMs });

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
    if (!isUtf8(target) && this.purpose === 'manifest')
      throw notUtf8(`In the link ${quote(this.onDisk(path), 300)}, the target`, target);
    this.add({ path, mode, type: 'SymbolicLink', target: target.toString() });
  }

  private add(item: FolderItem): void {
    if (this.items.push(item) <= MANIFEST_FILES_MAX || this.purpose === 'objects') return;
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
