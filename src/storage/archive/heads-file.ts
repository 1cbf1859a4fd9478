import { readdir, readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { codeOf, messageOf, quote, Refusal } from '../../base/refusal.ts';
import { writeDurably } from '../durable-file.ts';
import { RECORD_BYTES } from './table-files.ts';

const ARCHIVE_VERSION = 1;
const FILE_BYTES_MAX = 16 * 1024 * 1024;

/** A table has the items from `tail` up to, and without, `head`. A migration makes a new generation. */
export type Extent = { generation: number; tail: number; head: number };

export const isTableName = (name: string): boolean => /^[a-z0-9-]{1,100}$/.test(name);

/** What has been synced of every table. Replacing this one file commits them all at once. */
export function writeHeads(directory: string, extents: Map<string, Extent>): Promise<void> {
  const tables = Object.fromEntries(extents);
  return writeDurably(
    join(directory, 'heads.json'),
    `${JSON.stringify({ version: ARCHIVE_VERSION, tables, checksum: crc32(JSON.stringify(tables)) }, null, 2)}\n`,
  );
}

/** Null if there is no such file. */
export async function readHeads(directory: string): Promise<Map<string, Extent> | null> {
  const path = join(directory, 'heads.json');
  try {
    const stats = await stat(path);
    if (!stats.isFile() || stats.size > FILE_BYTES_MAX) throw new Error('it is too large, or no file');
    const { version, tables, checksum } = JSON.parse(await readFile(path, 'utf8'));
    if (version !== ARCHIVE_VERSION)
      throw new Error(`it has version ${version}, and this Skep reads ${ARCHIVE_VERSION}: upgrade it`);
    if (checksum !== crc32(JSON.stringify(tables))) throw new Error('its checksum is wrong');
    const extents = new Map(Object.entries<Extent>(tables));
    for (const [name, { generation, tail, head }] of extents) {
      const isSound =
        isTableName(name) &&
        [generation, tail, head - tail].every(
          (number) => Number.isInteger(number) && number >= 0 && number < 2 ** 48,
        );
      if (!isSound) throw new Error(`its table ${quote(name)} is impossible`);
    }
    return extents;
  } catch (cause) {
    if (codeOf(cause) === 'ENOENT') return null;
    throw new Refusal(
      'archive_damaged',
      `${quote(path, 300)} cannot be used: ${messageOf(cause).slice(0, 200)}. Take another copy of it.`,
      { cause },
    );
  }
}

/**
 * What the index files say, for a folder whose heads file is lost. A migration that broke off has fewer
 * items.
 */
export async function headsFromIndexes(directory: string): Promise<Map<string, Extent>> {
  const extents = new Map<string, Extent>();
  const files = await readdir(directory).catch((error) =>
    codeOf(error) === 'ENOENT' ? [] : Promise.reject(error),
  );
  for (const file of files) {
    const [, name = '', generation] = /^(.+)\.(\d+)\.index$/.exec(file) ?? [];
    if (!isTableName(name)) continue;
    const head = Math.floor((await stat(join(directory, file))).size / RECORD_BYTES);
    if (head > (extents.get(name)?.head ?? 0))
      extents.set(name, { generation: Number(generation), tail: 0, head });
  }
  return extents;
}
