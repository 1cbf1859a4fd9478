import { createWriteStream } from 'node:fs';
import { lstat, mkdir, realpath, rename, rm, stat, symlink } from 'node:fs/promises';
import { dirname, join, posix } from 'node:path';
import { Readable, type Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import type { FileEntry, Files } from '../client/files.ts';
import { mapAhead, memoized } from '../collections.ts';
import { META } from '../formats/manifest-builder.ts';
import { codeOf, quote, Refusal } from '../refusal.ts';
import { note, type Progress } from './output.ts';

const FILES_AT_ONCE = 32;
let partials = 0;

/** Writes beside the path and then renames, so that a failure leaves what was there and no link is followed. */
async function replace(path: string, make: (partial: string) => Promise<void>): Promise<void> {
  const partial = join(dirname(path), `.skep-${process.pid}-${partials++}.partial`);
  try {
    await make(partial);
    await rename(partial, path);
  } catch (error) {
    await rm(partial, { force: true }).catch(() => {});
    throw error;
  }
}

/** For the path that the user named. A device or pipe is written directly. */
export async function writeNamedFile(
  output: string,
  write: (target: Writable) => Promise<void>,
): Promise<void> {
  const existing = await stat(output).catch(() => null);
  if (existing && !existing.isFile()) return write(createWriteStream(output));
  return replace(existing ? await realpath(output) : output, (partial) =>
    write(createWriteStream(partial, { mode: existing?.mode })),
  );
}

/** Anybody may have made the manifest, so all paths are checked before the first is written. Returns the bytes. */
export async function writeFolder(
  files: Files,
  entries: FileEntry[],
  folder: string,
  progress: Progress,
): Promise<number> {
  for (const { path } of entries) requireInside(path);
  await mkdir(folder, { recursive: true });
  const folders = new Map<string, Promise<void>>([['.', Promise.resolve()]]);
  const makeFolder = (path: string): Promise<void> =>
    memoized(folders, path, async () => {
      await makeFolder(posix.dirname(path));
      await mkdir(join(folder, path)).catch((error) => codeOf(error) === 'EEXIST' || Promise.reject(error));
      if (!(await lstat(join(folder, path))).isDirectory()) {
        throw new Refusal(
          'bad_configuration',
          `${quote(join(folder, path), 300)} is a link or a file where a folder belongs. Move it away, or name another folder.`,
        );
      }
    });

  async function write({ path, reference, metadata }: FileEntry): Promise<number> {
    const link = metadata[META.link];
    await makeFolder(metadata[META.folder] ? path : posix.dirname(path));
    if (link !== undefined && leadsOut(posix.join(posix.dirname(path), link), link))
      note(`warning: The link ${quote(path, 300)} leads out of the folder, and is left out.`);
    else if (link !== undefined) await replace(join(folder, path), (partial) => symlink(link, partial));
    if (link !== undefined || metadata[META.folder]) return 0;
    const file = await files.open(reference);
    const options = { flags: 'wx', mode: metadata[META.executable] ? 0o777 : 0o666 };
    await replace(join(folder, path), (partial) =>
      pipeline(Readable.from(file.read(), { objectMode: false }), createWriteStream(partial, options)),
    );
    return file.size;
  }

  let [done, size] = [0, 0];
  // Links come last, so that none can take a folder's place while it is being written to.
  for (const areLinks of [false, true]) {
    for await (const bytes of mapAhead(
      entries.filter(({ metadata }) => META.link in metadata === areLinks),
      areLinks ? 1 : FILES_AT_ONCE,
      write,
    )) {
      size += bytes;
      progress(++done, entries.length);
    }
  }
  return size;
}

function leadsOut(resolved: string, link: string): boolean {
  return link === '' || /^[/\\]|^[a-z]:|\0/i.test(link) || resolved === '..' || resolved.startsWith('../');
}

function requireInside(path: string): void {
  const isUnsafe = (step: string): boolean =>
    ['', '.', '..'].includes(step) ||
    step.includes('\0') ||
    (process.platform === 'win32' && /[\\:]|[. ]$/.test(step));
  if (path.split('/').some(isUnsafe)) {
    throw new Refusal(
      'invalid_manifest',
      `The manifest has the path ${quote(path, 300)}, which would not stay inside the folder. Nothing was written. Fetch single files as REFERENCE/PATH.`,
    );
  }
}
