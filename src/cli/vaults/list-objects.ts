import { printable, quote } from '../../base/refusal.ts';
import { formatSize } from '../../base/text/quantities.ts';
import type { ObjectReport } from '../../formats/vaults/reports.ts';
import { type ApiFlags, skepFor } from '../arguments.ts';
import { note, table } from '../terminal/output.ts';
import { standardOutput } from '../terminal/standard-streams.ts';
import type { ObjectPath } from './places.ts';

export type ListFlags = ApiFlags & { versions?: boolean };

/** Each page is written before the next is fetched, so a vault of any size takes the memory of one page. */
export async function listObjects(
  { vault, key: prefix }: ObjectPath,
  flags: ListFlags,
  signal: AbortSignal,
): Promise<void> {
  const { json, versions = false } = flags;
  const { vaults } = await skepFor(flags, signal);
  const opening = `{\n  "vault": "${vault}",\n  "objects": [`;
  let isFirst = true;
  for await (const { objects } of vaults.pages(vault, { prefix, versions })) {
    if (objects.length === 0) continue;
    const text = json
      ? `${isFirst ? opening : ','}\n${objects.map((object) => `    ${printable(JSON.stringify(object))}`).join(',\n')}`
      : `${tableOf(objects, versions, isFirst)}\n`;
    isFirst = false;
    if (!(await standardOutput.write(text))) return;
  }
  if (json) standardOutput.send(isFirst ? `${opening}]\n}\n` : '\n  ]\n}\n');
  else if (isFirst) {
    const nothing = prefix
      ? `No key in ${vault} starts with ${quote(prefix, 300)}.`
      : `The vault ${vault} has no objects.`;
    note(versions ? nothing : `${nothing} Add --versions to see those behind delete markers.`);
  }
}

/** The key comes last, so that no key can pass for another column. */
function tableOf(objects: ObjectReport[], versions: boolean, hasHeading: boolean): string {
  const heading = ['STORED', 'SIZE'.padStart(10), ...(versions ? ['VERSION'] : []), 'LOCK', 'KEY'];
  const rows = objects.map((object) => [
    object.storedAt.replace(/\.\d+Z$/, 'Z'),
    (object.deleteMarker ? 'marker' : formatSize(object.size)).padStart(10),
    ...(versions ? [`${object.versionId}${object.isLatest ? ' latest' : ''}`] : []),
    lockOf(object),
    /^["\s]|\s$/.test(object.key) ? JSON.stringify(object.key) : object.key,
  ]);
  const lines = table([heading, ...rows]);
  return hasHeading ? lines : lines.slice(lines.indexOf('\n') + 1);
}

function lockOf({ retainUntil, mode, legalHold }: ObjectReport): string {
  const locks = [retainUntil && `${mode} until ${retainUntil.slice(0, 10)}`, legalHold && 'legal hold'];
  return locks.filter(Boolean).join(', ') || '-';
}
