import { quote, Refusal } from '../../base/refusal.ts';
import type { ManifestEntry, ManifestReader } from './manifest.ts';
import { META } from './manifest-builder.ts';
import type { Metadata } from './mantaray.ts';

// Paths in a manifest that holds links and folders. Every reader resolves them here, so that all agree.

/** As on Linux. */
const LINKS_MAX = 40;
const STEPS_MAX = 4096;
const PROBLEMS = {
  outside: 'out of the stored folder',
  loop: 'into a loop',
  tooLong: `through more than ${STEPS_MAX} steps`,
};

export type EntryType = 'file' | 'link' | 'folder';

export function entryType(metadata: Metadata): EntryType {
  if (metadata[META.link] !== undefined) return 'link';
  return metadata[META.folder] ? 'folder' : 'file';
}

/** Where a path leads. `link` is the last link that was followed, if any was. */
export type Destination = { link?: string } & ({ path: string } | { problem: keyof typeof PROBLEMS });

/** Follows links step by step, as a file system does. `targetOf` gives undefined for what is no link. */
export async function followLinks(
  path: string,
  targetOf: (path: string) => Promise<string | undefined> | string | undefined,
): Promise<Destination> {
  const [pending, reached]: [string[], string[]] = [path.split('/').reverse(), []];
  let followed: { link?: string } = {};
  for (let [steps, links] = [0, 0]; pending.length > 0; steps++) {
    if (links > LINKS_MAX) return { ...followed, problem: 'loop' };
    if (steps > STEPS_MAX) return { ...followed, problem: 'tooLong' };
    const step = pending.pop() as string;
    if (step === '' || step === '.') continue;
    if (step === '..') {
      if (reached.pop() === undefined) return { ...followed, problem: 'outside' };
      continue;
    }
    const place = [...reached, step].join('/');
    const target = await targetOf(place);
    if (target === undefined) {
      reached.push(step);
      continue;
    }
    [followed, links] = [{ link: place }, links + 1];
    if (/^([/\\]|[a-z]:[/\\])/i.test(target)) return { ...followed, problem: 'outside' };
    pending.push(...target.split('/').reverse());
  }
  return { ...followed, path: reached.join('/') };
}

export type Resolved =
  | { type: 'file'; entry: ManifestEntry }
  | { type: 'folder'; path: string }
  | { type: 'missing'; brokenLink?: Refusal };

/** The file or folder that a path names. `brokenLink` explains a link on the way that leads to neither. */
export async function resolvePath(manifest: ManifestReader, path: string): Promise<Resolved> {
  const named = path === '' ? null : await manifest.lookup(path);
  if (named && entryType(named.metadata) === 'file') return { type: 'file', entry: named };
  const targetOf = async (place: string): Promise<string | undefined> =>
    (await manifest.lookup(place))?.metadata[META.link];
  const destination = await followLinks(path, targetOf);
  const found = 'path' in destination ? await entryAt(manifest, destination.path, path.endsWith('/')) : null;
  if (found || destination.link === undefined) return found ?? { type: 'missing' };
  const problem =
    'path' in destination
      ? `to ${quote(destination.path, 300)}, where there is no ${path.endsWith('/') ? 'folder' : 'file or folder'}`
      : PROBLEMS[destination.problem];
  const link = `${quote(destination.link, 300)} -> ${quote((await targetOf(destination.link)) ?? '', 300)}`;
  const brokenLink = new Refusal('not_found', `The link ${link} leads ${problem}. See "skep ls".`);
  return { type: 'missing', brokenLink };
}

async function entryAt(
  manifest: ManifestReader,
  path: string,
  wantsFolder: boolean,
): Promise<Resolved | null> {
  if (path === '') return { type: 'folder', path };
  const entry = await manifest.lookup(path);
  const type = entry && entryType(entry.metadata);
  if (entry && type === 'file' && !wantsFolder) return { type, entry };
  return type === 'folder' || (await manifest.hasPrefix(`${path}/`)) ? { type: 'folder', path } : null;
}
