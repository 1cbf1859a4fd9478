import { open } from 'node:fs/promises';
import { codeOf, isRefusal, messageOf, quote, Refusal } from '../refusal.ts';
import { characterAt, characterHint, MISLEADING } from './characters.ts';
import { decodeText } from './encodings.ts';

const FILE_KIB_MAX = 64;
const TOKEN_LENGTH_MIN = 16;

const SYSTEM_ERRORS: Record<string, string> = {
  ENOENT: 'there is no such file or folder',
  EACCES: 'permission is denied',
  EISDIR: 'it is a folder',
  ENOTDIR: 'part of the path is not a folder',
  EEXIST: 'a file is in the way',
  ENOSPC: 'the disk is full',
  EDQUOT: 'the disk quota is used up',
  EFBIG: 'the file would be larger than its size limit allows',
  EIO: 'the device reports an input/output error',
  EBADF: 'it is not open for that',
  ELOOP: 'its links form a loop',
  ENAMETOOLONG: 'the name is too long',
  EROFS: 'the file system is read-only',
};

/** Says in plain words why the system refused to read or write. */
export function fileProblem(cause: unknown): string {
  return SYSTEM_ERRORS[String(codeOf(cause))] ?? messageOf(cause);
}

export function fileRefusal(action: string, path: string, cause: unknown): Refusal {
  const problem = fileProblem(cause);
  return new Refusal('bad_configuration', `Cannot ${action} ${quote(path, 300)}: ${problem}.`, { cause });
}

export async function readUserFile(path: string, what: string, kibibytesMax = FILE_KIB_MAX): Promise<Buffer> {
  try {
    const handle = await open(path);
    const pieces: Buffer[] = await handle.createReadStream({ end: kibibytesMax * 1024 }).toArray();
    const bytes = Buffer.concat(pieces);
    if (bytes.length > kibibytesMax * 1024) throw new Error(`it is larger than ${kibibytesMax} KiB`);
    return bytes;
  } catch (cause) {
    throw fileRefusal(`read the ${what}`, path, cause);
  }
}

/** Reads a small text file as editors save it: UTF-8 or UTF-16, with or without a byte-order mark. */
export async function readTextFile(path: string, what: string, kibibytesMax = FILE_KIB_MAX): Promise<string> {
  const bytes = await readUserFile(path, what, kibibytesMax);
  try {
    return decodeText(bytes, `The ${what} ${quote(path, 300)}`).replace(/\r\n?/g, '\n');
  } catch (cause) {
    throw new Refusal('bad_configuration', messageOf(cause), { cause });
  }
}

export async function readTokenFile(path: string): Promise<string> {
  const text = await readTextFile(path, 'API token file');
  const token = text.trim();
  const stray = token.search(/[^!-~]/);
  if (token.length >= TOKEN_LENGTH_MIN && stray < 0) return token;
  const problem = stray < 0 ? `${token.length} characters` : characterAt(text, text.indexOf(token) + stray);
  throw new Refusal(
    'bad_configuration',
    `The API token in ${quote(path, 300)} is not usable: it has ${problem}. It must be one line of at least ${TOKEN_LENGTH_MIN} ASCII characters without spaces.`,
  );
}

/** Runs `read` on a file's text. If that finds it malformed, the refusal also names a misleading character. */
export async function explainingText<T>(
  text: string,
  read: (text: string) => T | Promise<T>,
  suspects: RegExp = MISLEADING,
): Promise<T> {
  try {
    return await read(text);
  } catch (cause) {
    if (!isRefusal(cause, 'malformed', 'bad_configuration') || cause.message.includes('(U+')) throw cause;
    throw new Refusal(cause.reason, cause.message + characterHint(text, suspects), { cause });
  }
}
