import { createReadStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import { posix } from 'node:path';
import { addAbortSignal, type Readable } from 'node:stream';
import { hex, mapKey } from '../../base/bytes.ts';
import { printable, quote, Refusal } from '../../base/refusal.ts';
import { counted, formatDuration, formatSize } from '../../base/text/quantities.ts';
import { type PaidUpload, timeAfter } from '../../client/file-payer.ts';
import type { Files, PutOptions } from '../../client/files.ts';
import { PAYLOAD_BYTES_MAX } from '../../formats/swarm/chunk.ts';
import { type ApiFlags, skepFor, UsageError, VerificationFailed } from '../arguments.ts';
import { FolderPacker, ShrankWhileSent } from '../files/folder-packer.ts';
import { FolderScan } from '../files/folder-scan.ts';
import { linksLeadingOut, noteLeftOut } from '../files/left-out.ts';
import { describeChange, SourceChanges } from '../files/source-changes.ts';
import { READ_BYTES, readSingleFile, requireIntactPath, standardInput } from '../files/source-files.ts';
import { counting, withByteProgress } from '../terminal/byte-progress.ts';
import { note, print } from '../terminal/output.ts';

export type PutFlags = ApiFlags &
  Omit<PutOptions, 'batch'> & {
    batch?: Buffer;
    indexDocument?: string;
    errorDocument?: string;
    allowChanges?: boolean;
    skipSpecial?: boolean;
  };

type Stored = PaidUpload & { size: number };
/** `scan` is a folder's. */
type Source = { scan?: FolderScan; store(files: Files, options: PutOptions): Promise<Stored> };

/** A file's last chunk and its manifest nodes, for choosing a batch. */
const BYTES_PER_FOLDER_ITEM = 4 * PAYLOAD_BYTES_MAX;
const LAPSES_SOON_MS = 7 * 86_400_000;

export async function put(path: string, flags: PutFlags, signal: AbortSignal): Promise<void> {
  const changes = new SourceChanges(Boolean(flags.allowChanges));
  const { scan, store } = await sourceAt(path, flags, changes, signal);
  const { files, session } = await skepFor(flags, signal);
  // The client learns the cluster's clock now, so that no request can fail once the reference is known.
  await session.now();
  const stored = await store(files, { ...flags, batch: flags.batch && hex(flags.batch) });
  await scan?.recordAdditions();

  const { reference, size, batch, paidMs } = stored;
  const paidUntil = timeAfter(await session.now(), paidMs);
  const [changed, leftOut] = [changes.all, scan?.leftOut ?? []];
  for (const change of changed) note(`warning: ${describeChange(change)}`);
  noteLeftOut(leftOut);
  notePayment(stored, flags);
  if (!flags.json) {
    const gone = new Set(changed.filter(({ change }) => change === 'vanished').map((each) => each.path));
    const count = scan?.items.filter((item) => item.type !== 'Directory' && !gone.has(item.path)).length;
    const what = `${count === undefined ? '' : `${counted(count, 'file')}, `}${formatSize(size)}`;
    const paid = `paid for ${formatDuration(Math.floor(paidMs / 1000))}, until ${paidUntil}`;
    note(`Stored ${what}, ${flags.pin ? 'pinned, and ' : ''}${paid}.`);
  }
  print(
    flags.json,
    { reference, size, batchID: batch.batchID, paidUntil, changed, leftOut },
    () => reference,
    `It is stored as ${reference}${flags.encrypt ? ', which is the only copy of its key' : ''}.`,
  );
  if (leftOut.length === 0 || flags.skipSpecial) return;
  note(
    `error: The folder is stored without ${counted(leftOut.length, 'special file')}. Add --skip-special to accept that.`,
  );
  throw new VerificationFailed();
}

function notePayment({ batch, paidMs, wasToppedUp }: PaidUpload, { batch: named, pin }: PutFlags): void {
  const { batchID } = batch;
  if (wasToppedUp) note(`Topped up the batch ${batchID}, so that it lasts long enough.`);
  if (!named || pin) return;
  if (paidMs < LAPSES_SOON_MS)
    note(`warning: This batch lapses soon. Extend it with "skep batch topup ${batchID} --duration 1y".`);
  if (!batch.immutableFlag)
    note('warning: This batch is mutable. Once it is full, new files take the place of older ones.');
}

async function sourceAt(
  path: string,
  flags: PutFlags,
  changes: SourceChanges,
  signal: AbortSignal,
): Promise<Source> {
  await requireIntactPath(path);
  const stats = path === '-' ? null : await stat(path);
  if (flags.size !== undefined && (stats?.isFile() || stats?.isDirectory()))
    note('warning: --size is for pipes. The size of a file or folder is measured, so it has no effect here.');
  if (stats?.isDirectory()) return folderSource(path, flags, changes);
  if (flags.indexDocument ?? flags.errorDocument)
    throw new UsageError('--index-document and --error-document are for folders.');
  if (stats?.isFile()) return byteSource(stats.size, () => readSingleFile(path, changes));
  const { size, open } = stats
    ? { size: undefined, open: (): Readable => createReadStream(path, { highWaterMark: READ_BYTES }) }
    : standardInput();
  return byteSource(size, () => addAbortSignal(signal, open()));
}

function byteSource(total: number | undefined, open: () => AsyncIterable<Buffer>): Source {
  return {
    store: (files, options) =>
      withByteProgress('Storing', total, (onBytes) =>
        files.upload('/bytes', counting(open, onBytes), { ...options, size: total || options.size }),
      ),
  };
}

async function folderSource(path: string, flags: PutFlags, changes: SourceChanges): Promise<Source> {
  const scan = await FolderScan.of(path, changes);
  const { items, leftOut } = scan;
  if (items.length === 0) {
    const state = leftOut.length > 0 ? 'holds only FIFOs, sockets or devices' : 'is empty';
    throw new Refusal('malformed', `The folder ${quote(path, 300)} ${state}. There is nothing to store.`);
  }
  const headers = folderHeaders(scan, flags);
  const links = items.flatMap((item) =>
    item.type === 'SymbolicLink' ? [[item.path, item.target] as const] : [],
  );
  for (const link of await linksLeadingOut(new Map(links)))
    note(
      `warning: The link ${quote(link, 300)} leads out of the folder. It is stored, but not what it leads to.`,
    );

  const total = items.reduce((sum, item) => sum + (item.type === 'File' ? item.version.size : 0), 0);
  const size = total + items.length * BYTES_PER_FOLDER_ITEM;
  async function store(files: Files, options: PutOptions, copiesLargeFiles = false): Promise<Stored> {
    try {
      return await withByteProgress('Storing', total, (onBytes) =>
        files.upload(
          '/bzz',
          new FolderPacker(scan, onBytes, copiesLargeFiles).pack(),
          { ...options, size, files: items.length },
          headers,
        ),
      );
    } catch (error) {
      if (error instanceof ShrankWhileSent && !copiesLargeFiles) return store(files, options, true);
      throw error;
    }
  }
  return { scan, store };
}

function folderHeaders(
  { items }: FolderScan,
  { indexDocument, errorDocument }: PutFlags,
): Record<string, string> {
  const paths = items.filter(({ type }) => type !== 'Directory').map(({ path }) => path);
  const missing = (flag: string, name: string): Refusal =>
    new Refusal('malformed', `The folder has no file ${quote(name, 300)}. Give another to ${flag}, or none.`);
  if (
    indexDocument &&
    !indexDocument.includes('/') &&
    !paths.some((path) => posix.basename(path) === indexDocument)
  )
    throw missing('--index-document', indexDocument);
  if (errorDocument && !paths.includes(posix.join('.', errorDocument)))
    throw missing('--error-document', errorDocument);
  const usual = paths.includes('index.html') ? 'index.html' : undefined;
  const documents = { 'swarm-index-document': indexDocument ?? usual, 'swarm-error-document': errorDocument };
  const named = Object.entries(documents).flatMap(([name, path]) =>
    path ? [[name, mapKey(Buffer.from(printable(path)))]] : [],
  );
  return {
    'content-type': 'application/x-tar',
    'swarm-collection': 'true',
    'skep-faithful': 'true',
    'skep-keep-modes': 'true',
    ...Object.fromEntries(named),
  };
}
