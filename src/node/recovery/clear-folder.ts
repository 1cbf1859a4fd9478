import { existsSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { basename, join } from 'node:path';
import type { Export } from '../../audit/export-folder.ts';
import { exportedLength } from '../../audit/exported-state.ts';
import { EMPTY } from '../../base/bytes.ts';
import { asValue, attempt, isRefusal, Refusal } from '../../base/refusal.ts';
import { counted } from '../../base/text/quantities.ts';
import type { Bus } from '../../bus/bus.ts';
import { isNodeLog } from '../../events/localstore.ts';
import { headerOf, openEntry } from '../../log/entry.ts';
import { itemOf, LogArchive } from '../../log/log-archive.ts';
import { StreamLog } from '../../log/stream-log.ts';
import { Freezer } from '../../storage/archive/freezer.ts';
import { changingFiles } from '../../storage/disk-errors.ts';
import { makeDirectory, renameDurably } from '../../storage/durable-file.ts';
import type { DataFolder } from '../data-folder.ts';
import { type Comparison, exportedAt, isAhead, type LaterData, setLaterChunksAside } from './later-data.ts';
import { isEntryOf, type LogHead } from './log-heads.ts';
import { writeLogMark } from './log-mark.ts';
import { datedFolderIn } from './set-aside.ts';

/** `chunks` stay readable by their references. `unnamedSlots` are only saved. */
export type SetAside = { path: string; chunks: number; unnamedSlots: number };

export function folderAhead(folder: DataFolder, later: LaterData): Refusal {
  const logs = [...new Set(later.heads.filter((head) => !isNodeLog(head.log)).map(({ log }) => log))];
  const extras = [
    later.chunks > 0 && counted(later.chunks, 'later chunk'),
    later.unnamedSlots > 0 &&
      `bytes in ${counted(later.unnamedSlots, 'slot')} that the export does not account for`,
    logs.length > 0 && `later entries of ${logs.slice(0, 5).join(', ')}`,
    later.isArchiveAhead && 'an archive that is longer or damaged',
  ].filter(Boolean);
  return new Refusal(
    'precondition_failed',
    `${folder.path} is ahead of the export. It has ${extras.join(', and ')}. Nothing was changed. ` +
      'Restore a later export, or add --set-aside to go on and keep the later chunks readable.',
  );
}

/** Whether NATS has every later entry that the folder has seen, so that a restore takes nothing from it. */
export async function isLaterDataInNats(
  bus: Bus,
  { heads, knowsOwnLog, unnamedSlots }: LaterData,
): Promise<boolean> {
  for (const head of heads)
    if (!isEntryOf(head, await storedAt(bus, head.log, head.headPosition))) return false;
  return knowsOwnLog || unnamedSlots === 0;
}

/** Brings a folder back to the logs that NATS holds now. What those do not account for is set aside first. */
export async function clearFolder(
  bus: Bus,
  comparison: Comparison,
  later: LaterData,
): Promise<SetAside | null> {
  const { folder, exported, ownLog } = comparison;
  const directory = datedFolderIn(folder);
  const moveAside = async (path: string): Promise<void> => {
    if (!existsSync(path)) return;
    await makeDirectory(directory);
    await renameDurably(path, join(directory, basename(path)));
  };
  const isInNats = await isLaterDataInNats(bus, later);
  const saved = !isInNats && isAhead(later) ? await setLaterChunksAside(comparison, directory) : null;
  const keepsArchive = !later.isArchiveAhead || (await doesArchiveFit(bus, comparison));
  if (!keepsArchive) await moveAside(folder.pathOf('archive'));
  if (!isInNats) {
    // The later chunks are synced in their new place, so their old slots may be reclaimed from now on.
    const head = ownLog && (await exportedHead(exported, ownLog));
    if (head) await writeLogMark(folder, head);
    // These logs do not know the folder's node, so it joins anew.
    const stale = ownLog ? [] : (['chunks', 'node.json'] as const);
    for (const part of [...stale, ...(head ? [] : (['node-log.json'] as const))])
      await moveAside(folder.pathOf(part));
  }
  if (saved) await moveAside(folder.pathOf('projections'));
  // The logs yield again all that matters of projections that are still here.
  await changingFiles(folder.path, () => rm(folder.pathOf('projections'), { recursive: true, force: true }));
  await refillArchive(bus, comparison);
  if (!saved && keepsArchive) return null;
  return { path: folder.pathOf('set-aside'), chunks: 0, unnamedSlots: 0, ...saved };
}

/** Null if the stream or the message is missing. */
async function storedAt(bus: Bus, log: string, position: number): Promise<Buffer | null> {
  const { stream } = new StreamLog(bus, log);
  return ((await stream.state()) && (await stream.get(position + 1))?.bytes) ?? null;
}

/** The export's last entry of a log. Null if it ends in a message that is none. */
async function exportedHead(exported: Export, log: string): Promise<LogHead | null> {
  const headPosition = exportedLength(exported, log) - 1;
  const bytes = (await exportedAt(exported, log, headPosition)) ?? EMPTY;
  const head = attempt(() => {
    const entry = openEntry(bytes);
    return { log, size: headerOf(entry).index + 1, head: entry.hash, headPosition };
  });
  return head instanceof Refusal ? null : head;
}

/** Whether each table is a beginning of its log. What a stream has dropped may exist only here, and so fits. */
async function doesArchiveFit(bus: Bus, { folder }: Comparison): Promise<boolean> {
  const freezer = await Freezer.open(folder.pathOf('archive')).catch(asValue);
  if (isRefusal(freezer, 'archive_damaged')) return false;
  if (freezer instanceof Refusal) throw freezer;
  for (const log of freezer.tableNames) {
    const last = await new LogArchive(freezer).last(log);
    const dropped = (await new StreamLog(bus, log).stream.state())?.dropped ?? 0;
    if (last && last.position >= dropped && !(await storedAt(bus, log, last.position))?.equals(last.bytes))
      return false;
  }
  return true;
}

/** What a stream has dropped must be in an archive, so this one is mended and filled from the export. */
async function refillArchive(bus: Bus, { folder, exported }: Comparison): Promise<void> {
  const archive = new LogArchive(await Freezer.open(folder.pathOf('archive')));
  for (const { name } of exported.index.manifest.logs) {
    if (!(await new StreamLog(bus, name).stream.state())?.dropped) continue;
    if (await archive.freezer.damageIn(name)) {
      await archive.freezer.migrate(name, async (item, position) => {
        if (item) return item;
        const end = Math.min(position + 1, exportedLength(exported, name));
        for await (const message of exported.logs.read(name, position, end)) return itemOf(message);
        throw new Refusal(
          'archive_damaged',
          `Message ${position} of ${name} is damaged. Restore a later export.`,
        );
      });
    }
    await archive.append(
      name,
      exported.logs.read(name, archive.length(name), exportedLength(exported, name)),
    );
    await archive.freezer.sync();
  }
}
