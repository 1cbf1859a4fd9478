import { isUtf8 } from 'node:buffer';
import type { ByteSource } from '../../../base/bytes.ts';
import { Refusal } from '../../../base/refusal.ts';
import { quoteName } from '../../../base/text/file-names.ts';

/** One member of a tar or multipart body. A file's content must be read before the next is asked for. */
export type CollectionItem = { path: string; mode?: number } & (
  | { kind: 'file'; content: ByteSource; contentType?: string }
  | { kind: 'hardLink'; target: string }
  | { kind: 'symbolicLink'; target: string }
  | { kind: 'folder' }
  | { kind: 'special'; what: string }
);

export function badCollection(problem: string, remedy = 'Pack it again'): Refusal {
  return new Refusal('invalid_collection', `The collection cannot be read: ${problem}. ${remedy}.`);
}

/** Decoding other bytes would change the name, and could make two names one. */
export function nameIn(bytes: Buffer): string {
  if (isUtf8(bytes)) return bytes.toString();
  throw badCollection(`the name ${quoteName(bytes)} is not UTF-8`, 'Rename it, and pack it again');
}
