import { quote, Refusal } from '../../base/refusal.ts';
import { counted, formatSize } from '../../base/text/quantities.ts';
import type { SkepClient } from '../../client/skep-client.ts';
import { loadHasher } from '../../formats/swarm/hasher.ts';
import { quoteObject } from '../../formats/vaults/names.ts';
import type { VaultReport } from '../../formats/vaults/reports.ts';
import { VerificationFailed } from '../arguments.ts';
import type { PutFlags } from '../commands/put.ts';
import { FolderScan } from '../files/folder-scan.ts';
import { type LeftOut, noteLeftOut } from '../files/left-out.ts';
import { describeChange, SourceChanges } from '../files/source-changes.ts';
import { withByteProgress } from '../terminal/byte-progress.ts';
import { note, print } from '../terminal/output.ts';
import { FolderUpload, type StoredObject } from './folder-upload.ts';
import type { ObjectSender } from './object-sender.ts';
import { planUpload } from './upload-plan.ts';

/** `confirm` asks for what cannot be undone, once it is known that there is something to store. */
type Destination = { skep: SkepClient; sender: ObjectSender; confirm(what: string): Promise<void> };

/** The keys are the paths inside the folder, after `key` and a slash. The folder's own name is not in them. */
export async function putFolder(
  folder: string,
  key: string,
  { skep, sender, confirm }: Destination,
  flags: PutFlags,
): Promise<void> {
  const prefix = key === '' || key.endsWith('/') ? key : `${key}/`;
  const scan = await FolderScan.of(folder, new SourceChanges(Boolean(flags.allowChanges)), 'objects');
  const { files, special, unnamed, emptyFolders } = planUpload(scan, prefix);
  if (files.length === 0) throw nothingToStore(folder, [...special, ...unnamed]);
  await confirm(`the folder's ${counted(files.length, 'file')}`);

  const means = { skep, sender, scan, hasher: await loadHasher() };
  const total = files.reduce((sum, { size }) => sum + size, 0);
  const { upload, vault, madeVault } = await sender.withVault((report, isNew) =>
    withByteProgress('Storing', total, async (onBytes) => {
      const started = new FolderUpload(means, onBytes);
      if (!isNew) await started.compareWith(prefix, files);
      await started.store(files);
      if (started.objects.length === 0)
        throw nothingToStore(folder, [...special, ...unnamed, ...started.failed]);
      return { upload: started, vault: report, madeVault: isNew };
    }),
  );
  await scan.recordAdditions();

  const { objects, failed } = upload;
  const [changed, leftOut] = [scan.changes.all, [...special, ...unnamed, ...failed]];
  for (const change of changed) note(`warning: ${describeChange(change)}`);
  noteLeftOut(leftOut);
  noteEmptyFolders(emptyFolders);
  noteUnretained(objects, vault);
  const sent = objects.filter(({ unchanged }) => !unchanged);
  const counts = { stored: sent.length, unchanged: objects.length - sent.length, size: sizeOf(objects) };
  const same =
    counts.unchanged > 0 ? ` ${counted(counts.unchanged, 'file was', 'files were')} unchanged.` : '';
  const summary = `Stored ${counted(sent.length, 'file')}, ${formatSize(sizeOf(sent))}, in ${quoteObject(vault.name, prefix)}.${same}`;
  const result = { vault: vault.name, prefix, madeVault, ...counts, objects, changed, leftOut, emptyFolders };
  print(flags.json, result, () => summary, summary);

  const missing = leftOut.length - (flags.skipSpecial ? special.length : 0);
  if (missing === 0) return;
  const remedy =
    special.length > 0 && !flags.skipSpecial
      ? ' Add --skip-special to accept that of links and special files.'
      : '';
  note(`error: The folder is stored without ${counted(missing, 'entry', 'entries')}.${remedy}`);
  throw new VerificationFailed();
}

function sizeOf(objects: StoredObject[]): number {
  return objects.reduce((sum, { size }) => sum + size, 0);
}

function nothingToStore(folder: string, leftOut: LeftOut[]): Refusal {
  noteLeftOut(leftOut);
  const state = leftOut.length > 0 ? 'has no file that can be stored' : 'has no files';
  return new Refusal('malformed', `The folder ${quote(folder, 300)} ${state}. Nothing was stored.`);
}

function noteEmptyFolders([first, ...others]: string[]): void {
  if (first === undefined) return;
  const more = others.length > 0 ? `, nor ${counted(others.length, 'other')}` : '';
  note(`warning: A vault holds only files, so the empty folder ${quote(first, 300)} is not kept${more}.`);
}

/** The user may take the vault's default to cover the whole folder. */
function noteUnretained(objects: StoredObject[], { retain }: VaultReport): void {
  const count = objects.filter(({ unchanged, retainUntil }) => unchanged && retainUntil === null).length;
  if (retain === null || count === 0) return;
  note(
    `warning: ${counted(count, 'unchanged file has', 'unchanged files have')} no retention, since the vault's default is only for new versions. Put the folder with --until, or use "skep retain".`,
  );
}
