import { hex } from '../../base/bytes.ts';
import { quote } from '../../base/refusal.ts';
import { counted, formatSize } from '../../base/text/quantities.ts';
import type { Files } from '../../client/files.ts';
import { parseLocation } from '../../formats/swarm/chunk.ts';
import type { StoredFile } from '../../formats/swarm/joiner.ts';
import { isManifest } from '../../formats/swarm/manifest.ts';
import { entryType } from '../../formats/swarm/manifest-links.ts';
import type { Metadata } from '../../formats/swarm/mantaray.ts';
import { type ApiFlags, skepFor, UsageError, VerificationFailed } from '../arguments.ts';
import { planFolder } from '../files/folder-plan.ts';
import { modesFor, writeFolder } from '../files/folder-writer.ts';
import { type LeftOut, noteLeftOut } from '../files/left-out.ts';
import { leavesOf, type StoredFolder, storedFolderAt } from '../files/stored-folder.ts';
import { counting, withByteProgress } from '../terminal/byte-progress.ts';
import { note, print, withProgress } from '../terminal/output.ts';
import { replaceFile } from '../terminal/output-file.ts';
import { isStandardOutput } from '../terminal/standard-streams.ts';

export type GetFlags = ApiFlags & { output: string; raw?: boolean; outsideLinks?: boolean };

type SingleFile = { file: Pick<StoredFile, 'size' | 'read'>; metadata: Metadata };
/** `files` counts what was written of a folder. */
type Written = { size: number; files?: number; leftOut: LeftOut[] };

export async function get(location: string, flags: GetFlags, signal: AbortSignal): Promise<void> {
  const { output } = flags;
  const { files } = await skepFor(flags, signal);
  const found = await contentAt(files, location, flags);
  if (isStandardOutput(output)) {
    await writeSingleFile('file' in found ? found : await onlyFileOf(files, found), output);
    return;
  }
  const written: Written =
    'file' in found
      ? await writeSingleFile(found, output)
      : await withProgress('Fetching', 'entries', async (progress) =>
          writeFolder(
            ({ reference }) => files.open(reference),
            await planFolder(found, flags),
            output,
            progress,
          ),
        );

  const { size, leftOut } = written;
  const count = written.files === undefined ? '' : `${counted(written.files, 'file')}, `;
  const summary = `Wrote ${count}${formatSize(size)} to ${quote(output, 300)}.`;
  const reference = hex(parseLocation(location).reference);
  noteLeftOut(leftOut);
  print(flags.json, { reference, path: output, size, files: written.files, leftOut }, () => summary, summary);
  if (leftOut.length === 0) return;
  note(`error: The folder was written without ${counted(leftOut.length, 'entry', 'entries')}.`);
  throw new VerificationFailed();
}

async function contentAt(
  files: Files,
  location: string,
  { raw }: GetFlags,
): Promise<SingleFile | StoredFolder> {
  const { reference, path } = parseLocation(location);
  if (path === '') {
    const file = await files.open(location);
    return raw || !(await isManifest(file))
      ? { file, metadata: {} }
      : storedFolderAt(files, hex(reference), '');
  }
  const found = await files.resolve(location);
  if (found.type === 'folder') return storedFolderAt(files, hex(reference), found.path);
  return { file: await files.open(hex(found.entry.reference)), metadata: found.entry.metadata };
}

/** A file that was uploaded under a name is a folder of one file. */
async function onlyFileOf(files: Files, { entries }: StoredFolder): Promise<SingleFile> {
  const [only, ...others] = leavesOf(entries);
  if (only && others.length === 0 && entryType(only.metadata) === 'file')
    return { file: await files.open(only.reference), metadata: only.metadata };
  throw new UsageError(
    'That is a folder. Name where to write it with -o, or one of its files as REFERENCE/PATH.',
  );
}

export function writeSingleFile({ file, metadata }: SingleFile, output: string): Promise<Written> {
  return withByteProgress('Fetching', file.size, async (onBytes) => {
    await replaceFile(
      output,
      counting(() => file.read(), onBytes),
      modesFor(metadata),
    );
    return { leftOut: [] };
  });
}
