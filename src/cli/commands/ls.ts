import { posix } from 'node:path';
import { hex } from '../../base/bytes.ts';
import { collect, mapAhead } from '../../base/collections.ts';
import { formatSize } from '../../base/text/quantities.ts';
import type { FileEntry, Files } from '../../client/files.ts';
import { parseLocation } from '../../formats/swarm/chunk.ts';
import { META } from '../../formats/swarm/manifest-builder.ts';
import { entryType } from '../../formats/swarm/manifest-links.ts';
import { type ApiFlags, skepFor } from '../arguments.ts';
import { leavesOf, storedFolderAt } from '../files/stored-folder.ts';
import { note, print, table } from '../terminal/output.ts';

const SIZES_AT_ONCE = 64;

export async function ls(location: string, flags: ApiFlags, signal: AbortSignal): Promise<void> {
  const { files } = await skepFor(flags, signal);
  const described = mapAhead(await entriesAt(files, location), SIZES_AT_ONCE, async (entry) => ({
    ...entry,
    type: entryType(entry.metadata),
    target: entry.metadata[META.link],
    size: (await files.open(entry.reference)).size,
    contentType: entry.metadata[META.contentType] ?? '',
  }));
  const listed = await collect(described);
  if (listed.length === 0 && !flags.json) return note('The folder is empty.');
  print(flags.json, { reference: hex(parseLocation(location).reference), files: listed }, () =>
    table(
      listed.map(({ path, type, target, size }) => [
        formatSize(size).padStart(10),
        { file: path, folder: `${path}/`, link: `${path} -> ${target}` }[type],
      ]),
    ),
  );
}

/** A link that the location names is followed, as `get` follows it. */
async function entriesAt(files: Files, location: string): Promise<FileEntry[]> {
  const { reference, path } = parseLocation(location);
  const found = await files.resolve(location);
  if (found.type === 'folder')
    return leavesOf((await storedFolderAt(files, hex(reference), found.path)).entries);
  return [{ ...found.entry, path: posix.basename(path), reference: hex(found.entry.reference) }];
}
