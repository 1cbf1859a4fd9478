import { createReadStream, type Stats } from 'node:fs';
import { open, stat } from 'node:fs/promises';
import { basename } from 'node:path';
import { addAbortSignal, type Readable } from 'node:stream';
import { formatSize } from '../../base/text/quantities.ts';
import { parseKey, quoteObject } from '../../formats/vaults/names.ts';
import { asUsageError, skepFor, UsageError } from '../arguments.ts';
import type { PutFlags } from '../commands/put.ts';
import { describeChange, SourceChanges } from '../files/source-changes.ts';
import { READ_BYTES, requireIntactPath, standardInput } from '../files/source-files.ts';
import { withByteProgress } from '../terminal/byte-progress.ts';
import { note, print } from '../terminal/output.ts';
import { contentOfFile, contentOfStream, type LocalContent } from './local-content.ts';
import { confirmCompliance, describeLock, type ModeFlags, requireFuture, shortTime } from './locks.ts';
import { metadataOfMode } from './object-modes.ts';
import { ObjectSender, type Terms } from './object-sender.ts';
import { type ObjectPath, refuseFlags } from './places.ts';
import { putFolder } from './put-folder.ts';

export type PutObjectFlags = PutFlags & Terms & ModeFlags;

/** `put --to`. All that can be checked here is checked before a missing vault is made. */
export async function putObjects(
  path: string,
  to: ObjectPath,
  flags: PutObjectFlags,
  signal: AbortSignal,
): Promise<void> {
  const { until } = flags;
  refuseFlags(
    flags,
    ['batch', 'duration', 'size', 'pin', 'deferred'],
    'is for a file that a batch pays for. What is in a vault stays until it is removed',
  );
  refuseFlags(flags, ['indexDocument', 'errorDocument'], 'is for a folder that is stored by its reference');
  if (flags.mode && !until) throw new UsageError('--mode is the mode of a retention. Give --until too.');
  await requireIntactPath(path);
  const stats = path === '-' ? null : await stat(path);
  const key = stats?.isDirectory() ? to.key : keyFor(path, stats, to);

  const skep = await skepFor(flags, signal);
  await requireFuture(until, skep.session);
  const sender = new ObjectSender(skep.vaults, to.vault, flags);
  async function confirm(what: string): Promise<void> {
    if (!until) return;
    // A date of the user's own binds just as much in a vault whose default is compliance mode.
    const mode = flags.mode ?? (await sender.findVault())?.mode ?? undefined;
    await confirmCompliance({ ...flags, mode }, `${what} until ${shortTime(until.toISOString())}`, signal);
  }
  if (stats?.isDirectory()) return putFolder(path, key, { skep, sender, confirm }, flags);

  const changes = new SourceChanges(Boolean(flags.allowChanges));
  const handle = stats?.isFile() ? await open(path) : null;
  try {
    await confirm(`this version of ${quoteObject(to.vault, key)}`);
    const file = handle && { handle, stats: await handle.stat() };
    const content = file
      ? await contentOfFile(file, path, changes)
      : await contentOfStream(addAbortSignal(signal, streamAt(path)));
    await putOne(sender, key, { content, stats: file?.stats, changes }, flags);
  } finally {
    await handle?.close();
  }
}

function streamAt(path: string): Readable {
  return path === '-' ? standardInput().open() : createReadStream(path, { highWaterMark: READ_BYTES });
}

function keyFor(path: string, stats: Stats | null, { vault, key }: ObjectPath): string {
  if (key !== '' && !key.endsWith('/')) return key;
  if (!stats?.isFile())
    throw new UsageError(
      `Standard input or a pipe has no name to take as its key. Give one, as in --to ${vault}/KEY.`,
    );
  try {
    return parseKey(key + basename(path));
  } catch (cause) {
    return asUsageError(cause);
  }
}

async function putOne(
  sender: ObjectSender,
  key: string,
  { content, stats, changes }: { content: LocalContent; stats: Stats | undefined; changes: SourceChanges },
  { json }: PutFlags,
): Promise<void> {
  const metadata = stats ? metadataOfMode(stats.mode) : {};
  const { report, madeVault } = await sender.withVault((_, isNew) =>
    withByteProgress('Storing', stats?.size, async (onBytes) => ({
      report: await sender.send(key, content, metadata, onBytes),
      madeVault: isNew,
    })),
  );
  const changed = changes.all;
  for (const change of changed) note(`warning: ${describeChange(change)}`);
  const lock = describeLock(report);
  const done = `Stored ${quoteObject(report.vault, report.key)}, ${formatSize(report.size)}, as version ${report.versionId}.`;
  print(json, { ...report, madeVault, changed }, () => (lock ? `${done} It is ${lock}.` : done), done);
}
