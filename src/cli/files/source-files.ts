import { isUtf8 } from 'node:buffer';
import { fstatSync } from 'node:fs';
import { type FileHandle, open, readdir } from 'node:fs/promises';
import type { Readable } from 'node:stream';
import { oneAhead } from '../../base/collections.ts';
import { Refusal } from '../../base/refusal.ts';
import { quoteName } from '../../base/text/file-names.ts';
import { openStandardInput } from '../terminal/standard-streams.ts';
import { changeBetween, type SourceChanges } from './source-changes.ts';

// Reading the files that `put` stores.

export const READ_BYTES = 1024 * 1024;
const UNSIZED_READ_BYTES = 16 * 1024;

/**
 * Reads to the end, also past `size`, which files such as those in /proc understate. A file that has
 * really grown is left there, because it might never end. `fromStart` lets one handle be read many times.
 */
export async function* contentOf(
  handle: FileHandle,
  size: number,
  { fromStart = false } = {},
): AsyncGenerator<Buffer> {
  for (let position = 0; ; ) {
    // One byte more than is left shows the end without another read.
    const wanted = size === 0 || position > size ? UNSIZED_READ_BYTES : size - position + 1;
    const room = Buffer.allocUnsafe(Math.min(wanted, READ_BYTES));
    const { bytesRead } = await handle.read(room, 0, room.length, fromStart ? position : null);
    if (bytesRead === 0) return;
    const hasGrown = position + bytesRead > size && (await handle.stat()).size !== size;
    yield room.subarray(0, hasGrown ? Math.max(0, size - position) : bytesRead);
    position += bytesRead;
    if (hasGrown || (position === size && bytesRead < room.length)) return;
  }
}

/** A change is recorded before the content ends, so that a refusal keeps the upload from completing. */
export async function* readSingleFile(path: string, changes: SourceChanges): AsyncGenerator<Buffer> {
  const handle = await open(path);
  try {
    const before = await handle.stat();
    yield* oneAhead(contentOf(handle, before.size));
    changes.record(path, changeBetween(before, await handle.stat()));
  } finally {
    await handle.close();
  }
}

/** Node gives an empty stream for a folder or a disk on standard input, which would be stored as nothing. */
export function standardInput(): { size: number | undefined; open(): Readable } {
  const stats = fstatSync(0);
  if (stats.isDirectory())
    throw new Refusal('malformed', 'Standard input is a folder. Give its path in place of "-".');
  return {
    size: stats.isFile() ? stats.size : undefined,
    open: () => openStandardInput(READ_BYTES),
  };
}

export function notUtf8(what: string, name: Buffer): Refusal {
  return new Refusal(
    'malformed',
    `${what} ${quoteName(name)} is not UTF-8, so it cannot be stored as it is. Nothing was stored. Rename it, or store a tar archive of the folder as one file.`,
  );
}

/**
 * Node and npx turn an argument's bytes that are not UTF-8 into U+FFFD. The path then names nothing,
 * or another file, so it is refused if a file exists that may have been meant.
 */
export async function requireIntactPath(path: string): Promise<void> {
  const steps = path.split('/');
  for (const [index, step] of steps.entries()) {
    if (!step.includes('\ufffd')) continue;
    const folder = index === 0 ? '.' : `${steps.slice(0, index).join('/')}/`;
    const names = await readdir(folder, 'buffer').catch(() => []);
    const meant = names.find((name) => !isUtf8(name) && name.toString() === step);
    if (meant)
      throw new Refusal(
        'malformed',
        `The name ${quoteName(meant)} is not UTF-8, and an argument cannot name it safely. Rename it, or give a file as "skep put - < FILE".`,
      );
  }
}
