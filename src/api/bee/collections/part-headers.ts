import { quote } from '../../../base/refusal.ts';
import { CONTENT_TYPE_BYTES_MAX } from '../../../formats/swarm/manifest-builder.ts';
import { badCollection, nameIn } from './collection-item.ts';

// The headers of one part of a multipart body. All text here is Latin-1, one character for each byte.

const PARAMETER = /;[ \t]*(?:([^\s=;"]+)[ \t]*=[ \t]*(?:"((?:[^"\\]|\\.)*)"[ \t]*|([^;"]*)))?/gsy;
const UNENCODED = /^(7bit|8bit|binary|identity)$/i;

/** The parameters of a value such as `form-data; name="a"`. Null if it can be read in more than one way. */
export function parametersOf(value: string): Map<string, string> | null {
  const written = value.replace(/^[^;]*/, '');
  const parameters = new Map<string, string>();
  let length = 0;
  for (const [whole, name, quoted, bare = ''] of written.matchAll(PARAMETER)) {
    length += whole.length;
    if (name === undefined) continue;
    if (parameters.has(name.toLowerCase())) return null;
    // Browsers leave a name's backslashes as they are, so only these two count as escapes.
    parameters.set(name.toLowerCase(), quoted?.replace(/\\(["\\])/g, '$1') ?? withoutPadding(bare));
  }
  return length === written.length ? parameters : null;
}

/** A part is named by its filename, or else by its field. `number` counts from 1. */
export function describePart(lines: string[], number: number): { path: string; contentType: string } {
  const headers = headersIn(lines, number);
  const disposition = headers.get('content-disposition') ?? '';
  const parameters = parametersOf(disposition);
  if (!parameters)
    throw badCollection(`part ${number} has the malformed Content-Disposition ${quote(disposition, 300)}`);
  const extended = parameters.get('filename*');
  const filename = extended ? extendedNameIn(extended, number) : plainNameIn(parameters.get('filename'));
  const path = filename || plainNameIn(parameters.get('name'));
  if (!path) throw badCollection(`part ${number} has no Content-Disposition that names it`);

  for (const name of ['content-transfer-encoding', 'content-encoding']) {
    const encoding = headers.get(name);
    if (encoding && !UNENCODED.test(encoding))
      throw badCollection(
        `${quote(path, 300)} has the ${name} ${quote(encoding)}`,
        'Send its bytes as they are',
      );
  }
  const contentType = (headers.get('content-type') || 'text/plain').replace(/^[^;]*/, (type) =>
    type.toLowerCase(),
  );
  if (!filename && contentType.startsWith('multipart/'))
    throw badCollection(`the field ${quote(path, 300)} holds parts of its own`, 'Send each file as one part');
  if (contentType.length > CONTENT_TYPE_BYTES_MAX)
    throw badCollection(
      `the content type of ${quote(path, 300)} has more than ${CONTENT_TYPE_BYTES_MAX} bytes`,
    );
  return { path, contentType };
}

function headersIn(lines: string[], number: number): Map<string, string> {
  const headers = new Map<string, string>();
  const unfolded = lines.join('\r\n').replace(/\r\n(?=[ \t])/g, '');
  for (const line of unfolded.split('\r\n').filter(Boolean)) {
    const [, written, value = ''] = /^([\w-]+):(.*)$/.exec(line) ?? [];
    const name = written?.toLowerCase();
    if (!name) throw badCollection(`part ${number} has the malformed header ${quote(line, 300)}`);
    if (headers.has(name) && name.startsWith('content-'))
      throw badCollection(`part ${number} has the header ${name} twice`);
    headers.set(name, withoutPadding(value));
  }
  return headers;
}

function plainNameIn(text = ''): string {
  return nameIn(Buffer.from(text, 'latin1'));
}

/** RFC 8187's form, such as `UTF-8''caf%C3%A9`. */
function extendedNameIn(text: string, number: number): string {
  const [, charset, encoded = ''] = /^(utf-?8|iso-8859-1)'[^']*'(.*)$/i.exec(text) ?? [];
  if (!charset) throw badCollection(`the filename* of part ${number} is neither UTF-8 nor ISO-8859-1`);
  const bytes = encoded.replace(/%([0-9a-f]{2})/gi, (_, digits) =>
    String.fromCharCode(Number.parseInt(digits, 16)),
  );
  return /^iso/i.test(charset) ? bytes : plainNameIn(bytes);
}

/** `trim` would also take the byte 0xA0, with which UTF-8 ends a letter such as "à". */
function withoutPadding(text: string): string {
  let end = text.length;
  while (text[end - 1] === ' ' || text[end - 1] === '\t') end--;
  return text.slice(0, end).replace(/^[ \t]+/, '');
}
