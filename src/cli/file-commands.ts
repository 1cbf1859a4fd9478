import { createReadStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import { addAbortSignal, type Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { type Command, Option } from 'commander';
import type { FileEntry, Files, PutOptions } from '../client/files.ts';
import { at, collect, mapAhead } from '../collections.ts';
import { hex, mapKey } from '../formats/bytes.ts';
import { PAYLOAD_BYTES_MAX, parseLocation } from '../formats/chunk.ts';
import type { StoredFile } from '../formats/joiner.ts';
import { isManifest } from '../formats/manifest.ts';
import { META } from '../formats/manifest-builder.ts';
import { counted, formatDuration, formatSize } from '../formats/quantities.ts';
import { parseDuration, parseSize } from '../node/units.ts';
import { codeOf, isRefusal, printable, quote, Refusal } from '../refusal.ts';
import { fileRefusal } from '../user-files.ts';
import {
  type ApiFlags,
  apiCommand,
  checked,
  hashArgument,
  locationArgument,
  referenceArgument,
  skepFor,
  UsageError,
} from './arguments.ts';
import { type FolderItem, itemsOfFolder, packFolder, READ_BYTES } from './folder-packer.ts';
import { writeFolder, writeNamedFile } from './folder-writer.ts';
import { note, print, table, withProgress } from './output.ts';

type PutFlags = ApiFlags &
  Omit<PutOptions, 'batch'> & { batch?: Buffer; indexDocument?: string; errorDocument?: string };
type GetFlags = ApiFlags & { output: string; raw?: boolean };

/** A file's last chunk and its manifest nodes, for choosing a batch. */
const BYTES_PER_FOLDER_ITEM = 4 * PAYLOAD_BYTES_MAX;

export function addFileCommands(program: Command, signal: AbortSignal): void {
  apiCommand(program, 'put', 'store a file or a folder, and print its reference')
    .argument('<path>', 'or - for standard input')
    .option(
      '--batch <id>',
      'the batch that pays (default: one that fits is found or bought)',
      hashArgument('batch id'),
    )
    .addOption(
      new Option('--duration <duration>', 'keep it at least this long')
        .argParser(checked(parseDuration))
        .conflicts('batch'),
    )
    .addOption(
      new Option('--size <size>', 'how much standard input may bring (default: 512MiB)')
        .argParser(checked(parseSize))
        .conflicts('batch'),
    )
    .option('--encrypt', 'encrypt it; the reference then holds the key')
    .option('--pin', 'keep it also after its batch has expired')
    .option('--deferred', 'answer once this node has it, before its replicas do')
    .option('--index-document <name>', "a folder's page (default: index.html, if there is one)")
    .option('--error-document <path>', 'the page for paths that a folder lacks')
    .action((path: string, flags: PutFlags) =>
      put(path, flags, signal).catch((cause) => Promise.reject(systemRefusal('read', path, cause))),
    );

  apiCommand(program, 'get', 'fetch a file or a folder, checking every chunk')
    .argument('<reference>', 'as printed by put, or REFERENCE/PATH for part of a folder', locationArgument)
    .option('-o, --output <path>', 'where to write it, or - for standard output', '-')
    .option('--raw', "a manifest's own bytes, and not its folder")
    .action((location: string, flags: GetFlags) =>
      get(location, flags, signal).catch((cause) =>
        codeOf(cause) === 'EPIPE' ? undefined : Promise.reject(systemRefusal('write', flags.output, cause)),
      ),
    );

  apiCommand(program, 'ls', 'list the files of a folder')
    .argument('<reference>', 'as printed by put, or REFERENCE/PATH for part of it', locationArgument)
    .action(async (location: string, flags: ApiFlags) => {
      const { files } = await skepFor(flags, signal);
      const sized = mapAhead(await entriesAt(files, location), 64, async ({ path, reference, metadata }) => ({
        path,
        reference,
        size: (await files.open(reference)).size,
        contentType: metadata[META.contentType] ?? '',
        metadata,
      }));
      const listed = await collect(sized);
      const nameOf = ({ path, metadata }: FileEntry): string =>
        metadata[META.folder]
          ? `${path}/`
          : META.link in metadata
            ? `${path} -> ${metadata[META.link]}`
            : path;
      print(flags.json, { reference: hex(parseLocation(location).reference), files: listed }, () =>
        table(listed.map((file) => [formatSize(file.size).padStart(10), nameOf(file)])),
      );
    });

  for (const verb of ['pin', 'unpin'] as const) {
    apiCommand(
      program,
      verb,
      verb === 'pin' ? 'keep a file or a folder, whatever becomes of its batch' : 'remove a pin',
    )
      .argument('<reference>', 'as printed by put', referenceArgument)
      .action(async (reference: string, flags: ApiFlags) => {
        await (await skepFor(flags, signal)).files[verb](reference);
        print(flags.json, { reference, pinned: verb === 'pin' }, () => `It is ${verb}ned.`);
      });
  }
}

function systemRefusal(action: string, path: string, cause: unknown): unknown {
  if (isRefusal(cause) || !codeOf(cause)) return cause;
  // In a folder, the file that failed says more than the folder does.
  const { path: failed, dest } = cause as { path?: string; dest?: string };
  return fileRefusal(action, dest ?? (action === 'read' ? failed : undefined) ?? path, cause);
}

async function put(path: string, flags: PutFlags, signal: AbortSignal): Promise<void> {
  const stats = path === '-' ? null : await stat(path);
  const items = stats?.isDirectory() ? await itemsOfFolder(path) : null;
  if (items?.length === 0)
    throw new Refusal('malformed', `The folder ${quote(path, 300)} is empty. There is nothing to store.`);
  if (!items && (flags.indexDocument ?? flags.errorDocument))
    throw new UsageError('--index-document and --error-document are for folders.');
  const total =
    items?.reduce((sum, item) => sum + item.stats.size, 0) ?? (stats?.isFile() ? stats.size : undefined);
  const options = {
    ...flags,
    batch: flags.batch && hex(flags.batch),
    size: total === undefined ? flags.size : total + (items?.length ?? 0) * BYTES_PER_FOLDER_ITEM,
  };
  const { files } = await skepFor(flags, signal);

  let size = 0;
  const { reference, batch } = await withProgress('Storing', 'bytes', (progress) => {
    const onBytes = (count: number): void => {
      size += count;
      progress(size, Math.max(size, total ?? 0));
    };
    if (items)
      return files.upload('/bzz', packFolder(path, items, onBytes), options, folderHeaders(items, flags));
    // Sent without a length, so that a file which grows or shrinks meanwhile is stored as it was read.
    const open = (): AsyncIterable<Buffer> =>
      addAbortSignal(signal, stats ? createReadStream(path, { highWaterMark: READ_BYTES }) : process.stdin);
    return files.upload('/bytes', counting(open, onBytes), options);
  });
  if (!flags.json)
    note(
      `Stored ${items ? `${counted(items.length, 'file')}, ` : ''}${formatSize(size)}, ${flags.pin ? 'pinned' : `paid for ${formatDuration(batch.batchTTL)}`}.`,
    );
  print(flags.json, { reference, size, batchID: batch.batchID }, () => reference);
}

function folderHeaders(
  items: FolderItem[],
  { indexDocument, errorDocument }: PutFlags,
): Record<string, string> {
  const usual = items.some(({ path }) => path === 'index.html') ? 'index.html' : undefined;
  const documents = { 'swarm-index-document': indexDocument ?? usual, 'swarm-error-document': errorDocument };
  const named = Object.entries(documents).flatMap(([name, path]) =>
    path ? [[name, mapKey(Buffer.from(printable(path)))]] : [],
  );
  return {
    'content-type': 'application/x-tar',
    'swarm-collection': 'true',
    'skep-faithful': 'true',
    ...Object.fromEntries(named),
  };
}

async function get(
  location: string,
  { output, raw, ...flags }: GetFlags,
  signal: AbortSignal,
): Promise<void> {
  const { files } = await skepFor(flags, signal);
  const { reference, path } = parseLocation(location);
  const opened = await files
    .open(location)
    .catch((error) => (path && isRefusal(error, 'not_found') ? null : Promise.reject(error)));
  const entries =
    opened && (raw || path || !(await isManifest(opened))) ? null : await entriesAt(files, location);
  let size: number;
  if (entries && output !== '-') {
    size = await withProgress('Fetching', 'entries', (progress) =>
      writeFolder(files, entries, output, progress),
    );
  } else {
    if (entries && entries.length !== 1)
      throw new UsageError(
        'That is a folder. Name where to write it with -o, or one of its files as REFERENCE/PATH.',
      );
    const file = entries ? await files.open(at(entries, 0).reference) : (opened as StoredFile);
    let done = 0;
    const copyTo = (target: Writable): Promise<void> =>
      withProgress('Fetching', 'bytes', (progress) =>
        pipeline(
          counting(
            () => file.read(),
            (count) => {
              done += count;
              progress(done, file.size);
            },
          ),
          target,
        ),
      );
    await (output === '-' ? copyTo(process.stdout) : writeNamedFile(output, copyTo));
    size = file.size;
  }
  const what = `${entries ? `${counted(entries.length, 'file')}, ` : ''}${formatSize(size)}`;
  if (output !== '-')
    print(
      flags.json,
      { reference: hex(reference), path: output, size },
      () => `Wrote ${what} to ${quote(output, 300)}.`,
    );
}

/** The files under a location, with paths that count from there. */
async function entriesAt(files: Files, location: string): Promise<FileEntry[]> {
  const { reference, path } = parseLocation(location);
  const prefix = path === '' || path.endsWith('/') ? path : `${path}/`;
  const entries: FileEntry[] = [];
  for await (const entry of files.list(hex(reference)))
    if (entry.path.startsWith(prefix)) entries.push({ ...entry, path: entry.path.slice(prefix.length) });
  if (entries.length === 0)
    throw new Refusal(
      'not_found',
      path
        ? `The manifest has nothing under ${quote(path)}. See "skep ls".`
        : 'The manifest lists no files. If it names a feed, read it through /bzz.',
    );
  return entries;
}

async function* counting(
  open: () => AsyncIterable<Buffer>,
  onBytes: (count: number) => void,
): AsyncGenerator<Buffer> {
  for await (const piece of open()) {
    onBytes(piece.length);
    yield piece;
  }
}
