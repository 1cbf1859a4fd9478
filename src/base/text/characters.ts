// Names the characters that editors, mail and word processors slip into text, and says where they stand.

const NAMES: Record<string, string> = {
  '\0': 'a zero byte',
  '\t': 'a tab',
  '\n': 'a line break',
  '\r': 'a line break',
  ' ': 'a space',
  '\u00a0': 'a no-break space',
  '\u00ad': 'a soft hyphen',
  '\u200b': 'a zero-width space',
  '\u202f': 'a narrow no-break space',
  '\u2026': 'an ellipsis',
  '\u2212': 'a minus sign',
  '\ufeff': 'a byte-order mark',
  '\ufffd': 'a replacement character',
};

const CLASSES: [RegExp, string][] = [
  [/[\u2018-\u201f\u00ab\u00bb]/, 'a typographic quotation mark'],
  [/[\u2010-\u2015]/, 'a typographic dash'],
  [/[\uff01-\uff5e]/, 'a full-width character'],
  [/\p{Z}/u, 'an unusual space'],
  [/\p{Cc}/u, 'a control character'],
  [/\p{C}/u, 'an invisible character'],
];

/** Characters that cannot be seen, or that look like an ordinary space. */
export const INVISIBLE: RegExp = /(?![ \t\r\n])[\p{Z}\p{Cc}\p{Cf}]/u;

/** Those, and the ones that look like ASCII punctuation. */
export const MISLEADING: RegExp = /(?![ \t\r\n])[\p{Z}\p{Cc}\p{Cf}\u2010-\u201f\u2212\uff01-\uff5e]/u;

/** Such as `a no-break space (U+00A0)`, or `"x"` for plain ASCII. */
export function nameOfCharacter(text: string, offset: number): string {
  const point = text.codePointAt(offset) ?? 0;
  const character = String.fromCodePoint(point);
  if (/[!-~]/.test(character)) return character === '"' ? 'a quotation mark' : `"${character}"`;
  const name = NAMES[character] ?? CLASSES.find(([pattern]) => pattern.test(character))?.[1];
  return `${name ?? `"${character}"`} (U+${point.toString(16).toUpperCase().padStart(4, '0')})`;
}

/** Such as `line 3, column 16`. Both count from 1. */
export function positionOf(text: string, offset: number): string {
  let [line, lineStart] = [1, 0];
  for (let end = text.indexOf('\n'); end >= 0 && end < offset; end = text.indexOf('\n', lineStart))
    [line, lineStart] = [line + 1, end + 1];
  return `line ${line}, column ${offset - lineStart + 1}`;
}

/** Such as `a tab (U+0009) at line 2, column 1`. */
export function characterAt(text: string, offset: number): string {
  return `${nameOfCharacter(text, offset)} at ${positionOf(text, offset)}`;
}

/** A sentence to append to an error about `text` if it has a character of this kind, and otherwise nothing. */
export function characterHint(text: string, kind: RegExp = MISLEADING): string {
  const offset = text.search(kind);
  return offset < 0 ? '' : ` There is ${characterAt(text, offset)}. Retype that part.`;
}
