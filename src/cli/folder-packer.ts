import { createReadStream, type Stats } from 'node:fs';
import { lstat, readdir, readFile, readlink } from 'node:fs/promises';
import { join } from 'node:path';
import { Header } from 'tar/header';
import { Pax } from 'tar/pax';
import { mapAhead } from '../collections.ts';
import { MANIFEST_FILES_MAX } from '../formats/manifest-builder.ts';
import { quote, Refusal } from '../refusal.ts';
import { note } from './output.ts';

export const READ_BYTES = 1024 * 1024;
const BLOCK_BYTES = 512;

/** `path` counts from the folder, with forward slashes. */
export type FolderItem = {
  path: string;
  stats: Pick<Stats, 'size' | 'mode'>;
  type: 'File' | 'SymbolicLink' | 'Directory';
};

/** Its files, symbolic links and empty folders, in an order that does not depend on the file system. */
export async function itemsOfFolder(folder: string): Promise<FolderItem[]> {
  const items: FolderItem[] = [];
  async function visit(prefix: string): Promise<void> {
    const names = (await readdir(join(folder, prefix))).sort();
    if (names.length === 0 && prefix)
      items.push({ path: prefix, stats: { size: 0, mode: 0 }, type: 'Directory' });
    for await (const { path, stats } of mapAhead(names, 16, async (name) => ({
      path: prefix + name,
      stats: await lstat(join(folder, prefix, name)),
    }))) {
      if (stats.isDirectory()) await visit(`${path}/`);
      else if (stats.isFile() || stats.isSymbolicLink())
        items.push({
          path,
          stats: { size: stats.isFile() ? stats.size : 0, mode: stats.mode },
          type: stats.isFile() ? 'File' : 'SymbolicLink',
        });
      else note(`warning: ${quote(path, 300)} is no file, folder or link, and is left out.`);
      if (items.length > MANIFEST_FILES_MAX)
        throw new Refusal(
          'too_large',
          `A folder has at most ${MANIFEST_FILES_MAX} files. Store its parts, or an archive of it.`,
        );
    }
  }
  await visit('');
  return items;
}

/** As a PAX archive. Links are not followed. */
export async function* packFolder(
  folder: string,
  items: FolderItem[],
  onBytes: (count: number) => void,
): AsyncGenerator<Buffer> {
  for await (const { item, head, content } of mapAhead(items, 16, (item) => prepare(folder, item))) {
    const { size } = item.stats;
    yield head;
    let read = 0;
    for await (const piece of content ??
      createReadStream(join(folder, item.path), { highWaterMark: READ_BYTES })) {
      read += piece.length;
      if (read > size) break;
      onBytes(piece.length);
      yield piece;
    }
    if (read !== size)
      throw new Refusal('malformed', `${quote(item.path, 300)} changed while it was read. Try again.`);
    yield Buffer.alloc((BLOCK_BYTES - (size % BLOCK_BYTES)) % BLOCK_BYTES);
  }
  yield Buffer.alloc(2 * BLOCK_BYTES);
}

/** Small files are read ahead. */
async function prepare(
  folder: string,
  item: FolderItem,
): Promise<{ item: FolderItem; head: Buffer; content: Buffer[] | null }> {
  const {
    path,
    type,
    stats: { size, mode },
  } = item;
  const linkpath = type === 'SymbolicLink' ? await readlink(join(folder, path)) : undefined;
  const header = new Header({ path: 'member', type, size, mode: mode & 0o777 });
  header.encode();
  const content = type !== 'File' ? [] : size <= READ_BYTES ? [await readFile(join(folder, path))] : null;
  return {
    item,
    head: Buffer.concat([new Pax({ path, linkpath }).encode(), header.block as Buffer]),
    content,
  };
}
