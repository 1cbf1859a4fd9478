import { readFile, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { at } from '../../base/collections.ts';
import { codeOf } from '../../base/refusal.ts';
import { syncDirectory, writeDurably } from '../durable-file.ts';
import type { IndexRecord, Location, TableFiles } from './table-files.ts';
import { JOURNAL, recordOf } from './table-files.ts';

// Replaces items of a table at a cost that does not grow with the table. A crash leaves each item old or new, and
// the journal then says which bytes are to be overwritten.

type Replacement = { number: number; old: IndexRecord; fresh: IndexRecord };
type Extent = Location & { length: number };

const WIPE_BYTES_MAX = 16 * 1024 * 1024;

export async function replaceItems(files: TableFiles, items: ReadonlyMap<number, Buffer>): Promise<void> {
  await finishReplacing(files);
  const start = await files.endOfPatches();
  const journal: Replacement[] = [];
  let { offset } = start;
  for (const [number, item] of items) {
    const old = at(await files.records(number, 1), 0);
    journal.push({ number, old, fresh: recordOf(number, item, { ...start, offset }) });
    offset += item.length;
  }
  await writeDurably(files.pathOf(JOURNAL), JSON.stringify(journal));
  await files.writeData(start, Buffer.concat([...items.values()]));
  await files.sync();
  await syncDirectory(dirname(files.pathOf(JOURNAL)));
  for (const { number, fresh } of journal) await files.writeRecord(number, fresh);
  await finishReplacing(files);
}

/** Overwrites whichever copy of each item the index does not name. */
export async function finishReplacing(files: TableFiles): Promise<void> {
  const path = files.pathOf(JOURNAL);
  const text = await readFile(path, 'utf8').catch((error) =>
    codeOf(error) === 'ENOENT' ? null : Promise.reject(error),
  );
  if (text === null) return;
  const unused: Extent[] = [];
  for (const { number, old, fresh } of JSON.parse(text) as Replacement[]) {
    const [record] = await files.records(number, 1);
    // After a failed sync the record may be only in memory, so it is written once more.
    if (record) await files.writeRecord(number, record);
    const isNamed = ({ segment, offset, length }: Extent): boolean =>
      record?.segment === segment && record.offset === offset && record.length === length;
    if (isNamed(old) || isNamed(fresh)) unused.push(isNamed(old) ? fresh : old);
  }
  await files.sync();
  // The synced index names the other copy of each.
  for (const extent of joined(unused)) await files.wipe(extent);
  await rm(path);
  // A journal that came back could name a place that a later replacement has taken.
  await syncDirectory(dirname(path));
}

function joined(extents: readonly Extent[]): Extent[] {
  const runs: Extent[] = [];
  for (const { segment, offset, length } of extents) {
    const last = runs.at(-1);
    if (last?.segment === segment && last.offset + last.length === offset && last.length < WIPE_BYTES_MAX)
      last.length += length;
    else runs.push({ segment, offset, length });
  }
  return runs;
}
