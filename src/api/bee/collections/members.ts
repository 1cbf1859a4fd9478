import { posix } from 'node:path';
import { quote, Refusal } from '../../../base/refusal.ts';
import { foldersAbove } from '../../../base/text/file-names.ts';
import { PATH_BYTES_MAX } from '../../../formats/swarm/manifest-builder.ts';
import { badCollection } from './collection-item.ts';

/** `digest` is equal for equal content. An encrypted file's reference is not. */
export type Member =
  | { kind: 'file'; reference: Buffer; digest: string }
  | { kind: 'symbolicLink'; target: string }
  | { kind: 'special'; what: string }
  | { kind: 'folder' };

/** bee-js cuts a name at 100 bytes, or at the last whole character before that. */
const CUT_NAME_BYTES_MIN = 97;
/** Folders take memory too, also where the manifest has no entry for them. */
const PATHS_MAX = 300_000;
const PATHS_BYTES_MAX = 64 * 1024 * 1024;
const FOLDER: Member = { kind: 'folder' };

/** Without `./` and leading slashes. Empty for the collection's own root. */
export function cleanPath(written: string): string {
  const path = posix.normalize(`./${written}`).replace(/^\.(\/|$)|\/$/g, '');
  if (path === '..' || path.startsWith('../'))
    throw badCollection(`the path ${quote(written)} leads out of it`);
  if (written.includes('\0')) throw badCollection(`the path ${quote(written)} has a zero byte`);
  if (Buffer.byteLength(path) > PATH_BYTES_MAX)
    throw badCollection(`the path ${quote(written)} is longer than ${PATH_BYTES_MAX} bytes`);
  return path;
}

/** The paths that a collection has named so far. It refuses one that would hide or replace another. */
export class Members {
  private readonly byPath = new Map<string, Member>();
  private pathBytes = 0;

  get(path: string): Member | undefined {
    return this.byPath.get(path);
  }

  /** A link counts as a file. */
  isFile(path: string): boolean {
    const kind = this.get(path)?.kind;
    return kind === 'file' || kind === 'symbolicLink';
  }

  /** In any folder. */
  hasFileNamed(name: string): boolean {
    for (const path of this.byPath.keys())
      if (posix.basename(path) === name && this.isFile(path)) return true;
    return false;
  }

  /** Returns false if the same member came before. */
  add(path: string, member: Member): boolean {
    if (!this.claim(path, member)) return false;
    for (const folder of foldersAbove(path)) if (!this.claim(folder, FOLDER)) break;
    return true;
  }

  private claim(path: string, member: Member): boolean {
    const earlier = this.byPath.get(path);
    if (earlier && identityOf(earlier) !== identityOf(member)) throw conflict(path, [earlier, member]);
    if (earlier) return false;
    this.byPath.set(path, member);
    this.pathBytes += path.length;
    if (this.byPath.size > PATHS_MAX || this.pathBytes > PATHS_BYTES_MAX)
      throw new Refusal(
        'too_large',
        `A collection has at most ${PATHS_MAX} files and folders, and 64 MiB of paths. Split it.`,
      );
    return true;
  }
}

function identityOf(member: Member): string {
  if (member.kind === 'file') return `file ${member.digest}`;
  return member.kind === 'symbolicLink' ? `link ${member.target}` : member.kind;
}

function conflict(path: string, members: Member[]): Refusal {
  if (members.some(({ kind }) => kind === 'folder'))
    return badCollection(`${quote(path, 300)} is both a file and a folder`, 'Rename one of them');
  const mayBeCut = Buffer.byteLength(path) >= CUT_NAME_BYTES_MIN && Buffer.byteLength(path) > path.length;
  return badCollection(
    `the path ${quote(path, 300)} comes twice, with different content`,
    mayBeCut
      ? 'Some clients, such as bee-js, cut names that are not ASCII at 100 bytes. Shorten the names'
      : 'Rename one, or leave it out',
  );
}
