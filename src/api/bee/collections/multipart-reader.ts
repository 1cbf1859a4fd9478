import { ByteReader } from './byte-reader.ts';
import { badCollection, type CollectionItem } from './collection-item.ts';
import { describePart, parametersOf } from './part-headers.ts';

const LINE_END = Buffer.from('\r\n');
const CLOSING_DASHES = Buffer.from('--');
/** For one part's headers, and for the text before the first part and after the last. */
const TEXT_BYTES_MAX = 64 * 1024;

/**
 * Each part is a file. Parsers for web forms skip the parts that they cannot read, and this one refuses them.
 */
export async function* readMultipart(
  body: AsyncIterable<Buffer>,
  contentType: string,
): AsyncGenerator<CollectionItem> {
  const boundary = parametersOf(contentType)?.get('boundary');
  if (!boundary) throw badCollection('its content type names no multipart boundary');
  const delimiter = Buffer.from(`\r\n--${boundary}`, 'latin1');
  const reader = new ByteReader(afterLineEnd(body), () =>
    badCollection('the multipart body ends without its closing boundary'),
  );
  await requireNoParts(reader.streamUntil(delimiter), 'before its first boundary');
  for (let number = 1; ; number++) {
    await reader.read(delimiter.length);
    if (await reader.startsWith(CLOSING_DASHES))
      return requireNoParts(reader.streamRest(), 'after its closing boundary');
    const part = describePart(await readHeaderLines(reader, delimiter, number), number);
    // The line that ends the headers of an empty part may also begin the next delimiter.
    if (!(await reader.startsWith(delimiter))) await reader.read(LINE_END.length);
    yield { kind: 'file', ...part, content: reader.streamUntil(delimiter) };
    for await (const _ of reader.streamUntil(delimiter));
  }
}

/** A delimiter begins with a line end, which the first one need not have. */
async function* afterLineEnd(body: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  yield LINE_END;
  yield* body;
}

/** Reads from the end of a boundary up to the empty line, whose line end is left unread. */
async function readHeaderLines(reader: ByteReader, delimiter: Buffer, number: number): Promise<string[]> {
  const text = await readText(
    reader.streamUntil(Buffer.concat([LINE_END, LINE_END])),
    `in the headers of part ${number}`,
  );
  await reader.read(LINE_END.length);
  const [restOfBoundaryLine = '', ...lines] = text.split('\r\n');
  if (/[^ \t]/.test(restOfBoundaryLine))
    throw badCollection(
      `the boundary before part ${number} is not on a line of its own`,
      'End lines with CRLF, and choose a boundary that is in no file',
    );
  if (text.includes(delimiter.toString('latin1')))
    throw badCollection(`the headers of part ${number} do not end with an empty line`);
  return lines;
}

/** Text around the parts means nothing, unless it holds parts that would be lost. */
async function requireNoParts(pieces: AsyncIterable<Buffer>, where: string): Promise<void> {
  if (/content-disposition:/i.test(await readText(pieces, where)))
    throw badCollection(
      `the multipart body has a part ${where}`,
      'Send one body, with CRLF line ends and the boundary that its content type names',
    );
}

async function readText(pieces: AsyncIterable<Buffer>, where: string): Promise<string> {
  let text = '';
  for await (const piece of pieces) {
    text += piece.toString('latin1');
    if (text.length > TEXT_BYTES_MAX)
      throw badCollection(`the multipart body has more than ${TEXT_BYTES_MAX} bytes ${where}`);
  }
  return text;
}
