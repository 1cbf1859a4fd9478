import { isRefusal, quote, Refusal } from '../../base/refusal.ts';
import { counted, formatSize } from '../../base/text/quantities.ts';
import type { SkepClient } from '../../client/skep-client.ts';
import type { VersionOptions } from '../../client/vaults/vaults.ts';
import { quoteObject } from '../../formats/vaults/names.ts';
import { skepFor, UsageError, VerificationFailed } from '../arguments.ts';
import { type GetFlags, writeSingleFile } from '../commands/get.ts';
import { writeFolder } from '../files/folder-writer.ts';
import { noteLeftOut } from '../files/left-out.ts';
import { note, print, withProgress } from '../terminal/output.ts';
import { isStandardOutput } from '../terminal/standard-streams.ts';
import { planDownload } from './download-plan.ts';
import { entryMetadataOf } from './object-modes.ts';
import { type ObjectPath, refuseFlags, requireKey } from './places.ts';

export type GetObjectFlags = GetFlags & VersionOptions;

/** A key that ends in a slash is a folder, unless a version of that very key is named. */
export async function getObjects(
  path: ObjectPath,
  flags: GetObjectFlags,
  signal: AbortSignal,
): Promise<void> {
  refuseFlags(flags, ['raw', 'outsideLinks'], 'is for a folder that is stored by its reference');
  const isFolder = flags.versionId === undefined && (path.key === '' || path.key.endsWith('/'));
  if (isFolder && isStandardOutput(flags.output))
    throw new UsageError('That is a folder. Name where to write it with -o, or one object as VAULT/KEY.');
  const skep = await skepFor(flags, signal);
  await (isFolder ? getFolder(skep, path, flags) : getObject(skep, requireKey(path), flags));
}

async function getObject(skep: SkepClient, path: ObjectPath, flags: GetObjectFlags): Promise<void> {
  const { vault, key } = path;
  const { output } = flags;
  const file = await skep.vaults
    .open(vault, key, { versionId: flags.versionId })
    .catch((cause) => hintAtFolder(skep, path, cause));
  const { versionId, reference, metadata } = file.version;
  const { size } = await writeSingleFile({ file, metadata: entryMetadataOf(metadata) }, output);
  if (isStandardOutput(output)) return;
  const summary = `Wrote ${formatSize(size)} to ${quote(output, 300)}.`;
  print(
    flags.json,
    { vault, key, versionId, reference, path: output, size, leftOut: [] },
    () => summary,
    summary,
  );
}

async function hintAtFolder(
  { vaults }: SkepClient,
  { vault, key }: ObjectPath,
  cause: unknown,
): Promise<never> {
  if (!isRefusal(cause, 'key_not_found')) throw cause;
  const first = await vaults
    .objects(vault, { prefix: `${key}/`, limit: 1 })
    .next()
    .catch(() => null);
  if (!first?.value) throw cause;
  const hint = `For the objects under it, give ${quoteObject(vault, `${key}/`)} and -o FOLDER.`;
  throw new Refusal(cause.reason, `${cause.message} ${hint}`, { cause });
}

async function getFolder(
  { vaults }: SkepClient,
  { vault, key: prefix }: ObjectPath,
  { output, json }: GetObjectFlags,
): Promise<void> {
  let count = 0;
  async function* listed(): ReturnType<typeof vaults.objects> {
    for await (const object of vaults.objects(vault, { prefix })) {
      // A path is cut from its key by the prefix's length, so the node's choice of keys is not taken on trust.
      if (!object.key.startsWith(prefix)) continue;
      count++;
      yield object;
    }
  }
  const plan = await planDownload(listed(), prefix, output);
  if (count === 0 && prefix)
    throw new Refusal(
      'key_not_found',
      `No key in ${vault} starts with ${quote(prefix, 300)}. See "skep ls ${vault}".`,
    );
  const written = await withProgress('Fetching', 'entries', (progress) =>
    writeFolder((entry) => vaults.openListed(entry), plan, output, progress),
  );

  // The writer names what it leaves out by its path, and the plan by its key.
  const leftOut = written.leftOut.map((each, index) =>
    index < plan.leftOut.length ? each : { ...each, path: prefix + each.path },
  );
  const summary = `Wrote ${counted(written.files, 'file')}, ${formatSize(written.size)} to ${quote(output, 300)}.`;
  noteLeftOut(leftOut);
  print(json, { vault, prefix, path: output, ...written, leftOut }, () => summary, summary);
  if (leftOut.length === 0) return;
  note(`error: The folder was written without ${counted(leftOut.length, 'object')}.`);
  throw new VerificationFailed();
}
