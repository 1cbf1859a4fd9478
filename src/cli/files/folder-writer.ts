import type { Stats } from 'node:fs';
import { lstat, mkdir, rename, symlink } from 'node:fs/promises';
import { collect, groupBy, mapAhead } from '../../base/collections.ts';
import { codeOf, quote, Refusal } from '../../base/refusal.ts';
import { fileProblem, fileRefusal } from '../../base/text/user-files.ts';
import { storedMode } from '../../formats/swarm/file-modes.ts';
import { META } from '../../formats/swarm/manifest-builder.ts';
import type { Metadata } from '../../formats/swarm/mantaray.ts';
import type { Progress } from '../terminal/output.ts';
import {
  type Modes,
  partialBeside,
  removingOnFailure,
  syncFolderOf,
  writeAndRename,
} from '../terminal/output-file.ts';
import type { FolderPlan, PlannedEntry } from './folder-plan.ts';
import type { LeftOut } from './left-out.ts';

const FILES_AT_ONCE = 32;
/** With these, the file system refuses one name, and may still take the others. */
const NAME_ERRORS = ['ENAMETOOLONG', 'EILSEQ'];

export type OpenEntry<Entry> = (entry: Entry) => Promise<{ size: number; read(): AsyncIterable<Buffer> }>;
export type WrittenFolder = { size: number; files: number; leftOut: LeftOut[] };

/** No file ends up with wider permissions than it was stored with, or than the one that it replaces. */
export function modesFor(metadata: Metadata): Modes {
  const stored = storedMode(metadata);
  return { created: stored ?? (metadata[META.executable] ? 0o777 : 0o666), allowed: stored ?? 0o777 };
}

/** Each file is replaced whole or not at all, and no link in the target is followed. */
export function writeFolder<Entry extends PlannedEntry>(
  open: OpenEntry<Entry>,
  plan: FolderPlan<Entry>,
  folder: string,
  progress: Progress,
): Promise<WrittenFolder> {
  return new FolderWriter(open, plan, folder, progress).write();
}

class FolderWriter<Entry extends PlannedEntry> {
  private readonly written: WrittenFolder;

  constructor(
    private readonly open: OpenEntry<Entry>,
    private readonly plan: FolderPlan<Entry>,
    private readonly folder: string,
    private readonly progress: Progress,
  ) {
    this.written = { size: 0, files: 0, leftOut: [...plan.leftOut] };
  }

  async write(): Promise<WrittenFolder> {
    const { folders, entries } = this.plan;
    const firstMade = await mkdir(this.folder, { recursive: true, mode: folders.get('') });
    if (firstMade === undefined) await this.requireNoObstacles();
    const made = [''];
    for (const [path, mode] of folders)
      if (path !== '' && (await this.attempt(path, () => this.makeFolder(path, mode)))) made.push(path);

    const alike = groupBy([...folders.keys(), ...entries.map(({ path }) => path)], foldedName);
    const mayCollide = ({ path }: Entry): boolean => alike.get(foldedName(path))?.length !== 1;
    const distinct = entries.filter((entry) => !mayCollide(entry));
    await collect(mapAhead(distinct, FILES_AT_ONCE, (entry) => this.writeEntry(entry)));
    await this.writeSimilarNames(entries.filter(mayCollide), made);

    await collect(mapAhead(made, FILES_AT_ONCE, (path) => syncFolderOf(this.onDisk(`${path}/any`))));
    if (firstMade !== undefined) await syncFolderOf(firstMade);
    return this.written;
  }

  /** Looks at all of an existing target before anything in it is replaced. */
  private async requireNoObstacles(): Promise<void> {
    const refuse = (path: string, problem: string): Refusal =>
      new Refusal(
        'bad_configuration',
        `${quote(this.onDisk(path), 300)} ${problem}. Nothing was written. Move it away, or name another folder.`,
      );
    for (const path of this.plan.folders.keys()) {
      if (path !== '' && (await this.statsAt(path))?.isDirectory() === false)
        throw refuse(path, 'is a link or a file where a folder belongs');
    }
    const checks = mapAhead(this.plan.entries, FILES_AT_ONCE, async ({ path }) => {
      const stats = await this.statsAt(path);
      if (stats && !stats.isFile() && !stats.isSymbolicLink())
        throw refuse(path, `is ${stats.isDirectory() ? 'a folder' : 'a special file'} where a file belongs`);
    });
    await collect(checks);
  }

  /** A folder that exists keeps its permissions. */
  private async makeFolder(path: string, mode: number): Promise<void> {
    await mkdir(this.onDisk(path), { mode }).catch(async (error) => {
      if (codeOf(error) !== 'EEXIST' || !(await this.statsAt(path))?.isDirectory()) throw error;
    });
  }

  /** Some file systems take names that differ only in case or accents' encoding for one. Their inodes tell. */
  private async writeSimilarNames(entries: Entry[], folders: string[]): Promise<void> {
    if (entries.length === 0) return;
    const owners = new Map<bigint | undefined, string>();
    const inodeAt = async (path: string): Promise<bigint | undefined> =>
      (await lstat(this.onDisk(path), { bigint: true }).catch(() => null))?.ino;
    for (const path of folders) owners.set(await inodeAt(path), path);
    for (const entry of entries) {
      const inode = await inodeAt(entry.path);
      const owner = inode === undefined ? undefined : owners.get(inode);
      if (owner === undefined) {
        await this.writeEntry(entry);
        owners.set(await inodeAt(entry.path), entry.path);
      } else {
        const reason = `this file system takes its name for ${quote(owner, 300)}. Fetch it by itself`;
        this.written.leftOut.push({ path: entry.path, reason });
      }
    }
  }

  private async writeEntry(entry: Entry): Promise<void> {
    const { path, metadata } = entry;
    const [place, target] = [this.onDisk(path), metadata[META.link]];
    const isWritten = await this.attempt(path, async () => {
      if (target !== undefined) return replaceWithLink(place, target);
      const [file, earlier] = await Promise.all([this.open(entry), this.statsAt(path)]);
      await writeAndRename(place, file.read(), earlier?.isFile() ? earlier : undefined, modesFor(metadata));
      this.written.size += file.size;
    });
    if (isWritten) this.progress(++this.written.files, this.plan.entries.length);
  }

  /** False if the file system refuses the name, which leaves the entry out. */
  private async attempt(path: string, write: () => Promise<void>): Promise<boolean> {
    try {
      await write();
      return true;
    } catch (cause) {
      if (!codeOf(cause)) throw cause;
      if (!NAME_ERRORS.includes(String(codeOf(cause)))) throw fileRefusal('write', this.onDisk(path), cause);
      this.written.leftOut.push({ path, reason: fileProblem(cause) });
      return false;
    }
  }

  /** What cannot be looked at cannot be written either, and the write then says why. */
  private statsAt(path: string): Promise<Stats | null> {
    return lstat(this.onDisk(path)).catch(() => null);
  }

  private onDisk(path: string): string {
    return `${this.folder.replace(/\/$/, '')}/${path}`;
  }
}

async function replaceWithLink(path: string, target: string): Promise<void> {
  const partial = partialBeside(path);
  await symlink(target, partial);
  // What is there may go, because the user named this folder as the place for the stored one.
  await removingOnFailure(partial, () => rename(partial, path));
}

function foldedName(path: string): string {
  return path.toUpperCase().toLowerCase().normalize('NFD');
}
