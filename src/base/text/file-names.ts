import { printable } from '../refusal.ts';

const NAME_BYTES_SHOWN = 300;

/** Quotes a name that may not be UTF-8, with each byte outside ASCII as an escape such as `\xe9`. */
export function quoteName(bytes: Buffer): string {
  const escaped = JSON.stringify(bytes.subarray(-NAME_BYTES_SHOWN).toString('latin1')).replace(
    /[\x80-\xff]/g,
    (character) => `\\x${character.charCodeAt(0).toString(16)}`,
  );
  return printable(escaped);
}

/** The folders that hold a path, from the innermost outwards. */
export function* foldersAbove(path: string): Generator<string> {
  for (let end = path.lastIndexOf('/'); end > 0; end = path.lastIndexOf('/', end - 1))
    yield path.slice(0, end);
}
