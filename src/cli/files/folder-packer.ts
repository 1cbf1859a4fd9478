import { type FileHandle, open, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { Header } from 'tar/header';
import { Pax } from 'tar/pax';
import { collect, mapAhead, oneAhead } from '../../base/collections.ts';
import { fileRefusal } from '../../base/text/user-files.ts';
import { partialBeside } from '../terminal/output-file.ts';
import type { FolderItem, FolderScan } from './folder-scan.ts';
import { changeBetween } from './source-changes.ts';
import { contentOf, READ_BYTES } from './source-files.ts';

const BLOCK_BYTES = 512;
const FILES_AHEAD = 16;

type FileItem = Extract<FolderItem, { type: 'File' }>;
type OpenFile = { handle: FileHandle; size: number };

/** A tar states a file's size before its content, so the archive cannot go on after this. */
export class ShrankWhileSent extends Error {}

/** Packs a scanned folder as a PAX archive, and records the files that have changed since the scan. */
export class FolderPacker {
  /** With `copiesLargeFiles` each is sent from a temporary copy, which cannot shrink. */
  constructor(
    private readonly scan: FolderScan,
    private readonly onBytes: (count: number) => void,
    private readonly copiesLargeFiles: boolean,
  ) {}

  async *pack(): AsyncGenerator<Buffer> {
    const prepared = mapAhead(this.scan.items, FILES_AHEAD, async (item) =>
      item.type === 'File' ? this.prepare(item) : [headerOf(item, 0)],
    );
    for await (const member of prepared) yield* member;
    yield Buffer.alloc(2 * BLOCK_BYTES);
  }

  /** A small file is read whole and ahead of its turn. A large one is opened when its turn comes. */
  private async prepare(item: FileItem): Promise<Buffer[] | AsyncGenerator<Buffer>> {
    const file = await this.open(item);
    if (!file) return [];
    try {
      if (file.size > READ_BYTES) return this.largeMember(item);
      const pieces = await collect(contentOf(file.handle, file.size));
      await this.recordChange(item, file);
      const size = pieces.reduce((sum, { length }) => sum + length, 0);
      this.onBytes(size);
      return [headerOf(item, size), ...pieces, paddingAfter(size)];
    } finally {
      await file.handle.close();
    }
  }

  private async *largeMember(item: FileItem): AsyncGenerator<Buffer> {
    const file = await this.open(item);
    if (!file) return;
    let copy: OpenFile | undefined;
    try {
      await this.recordChange(item, file);
      if (this.copiesLargeFiles) copy = await temporaryCopy(file);
      const { handle, size } = copy ?? file;
      yield headerOf(item, size);
      let read = 0;
      for await (const piece of oneAhead(contentOf(handle, size))) {
        const fitting = piece.subarray(0, size - read);
        this.onBytes(fitting.length);
        yield fitting;
        read += piece.length;
        if (read > size) break;
      }
      if (read !== size) this.scan.changes.record(item.path, read < size ? 'shrank' : 'grew');
      if (read < size) throw new ShrankWhileSent();
      await this.recordChange(item, file);
      yield paddingAfter(size);
    } finally {
      await Promise.all([file.handle.close(), copy?.handle.close()]);
    }
  }

  /** Null if the path no longer names a file. */
  private async open({ path }: FileItem): Promise<OpenFile | null> {
    const file = await this.scan.open(path);
    return file && { handle: file.handle, size: file.stats.size };
  }

  private async recordChange({ path, version }: FileItem, { handle }: OpenFile): Promise<void> {
    this.scan.changes.record(path, changeBetween(version, await handle.stat()));
  }
}

async function temporaryCopy({ handle, size }: OpenFile): Promise<OpenFile> {
  const path = partialBeside(`${tmpdir()}/copy`);
  try {
    await writeFile(path, contentOf(handle, size), { flag: 'wx', mode: 0o600 });
    const copy = await open(path);
    return { handle: copy, size: (await copy.stat()).size };
  } catch (cause) {
    throw fileRefusal('write a temporary copy to', path, cause);
  } finally {
    // It is this process's own copy, and stays readable while it is open.
    await rm(path, { force: true });
  }
}

function headerOf(item: FolderItem, size: number): Buffer {
  const header = new Header({ path: 'member', type: item.type, size, mode: item.mode & 0o777 });
  header.encode();
  const linkpath = item.type === 'SymbolicLink' ? item.target : undefined;
  return Buffer.concat([new Pax({ path: item.path, linkpath }).encode(), header.block as Buffer]);
}

function paddingAfter(size: number): Buffer {
  return Buffer.alloc((BLOCK_BYTES - (size % BLOCK_BYTES)) % BLOCK_BYTES);
}
