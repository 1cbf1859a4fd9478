import { isUtf8 } from 'node:buffer';
import { EMPTY } from '../../base/bytes.ts';
import { Refusal } from '../../base/refusal.ts';
import { type Encoding, encodingOf, hasLoneSurrogate } from '../../base/text/encodings.ts';
import { CONTENT_BYTES_MAX } from '../../formats/streams/message.ts';

export type InputLine = { number: number; text: string | Refusal };

/** JSON lines lose their padding, and blank ones are passed over. Lines of text stay exactly as they are. */
export type LineForm = 'json' | 'text';

/** A signed message with the largest content and key fits. */
const LINE_LENGTH_MAX = 512 * 1024;
/** UTF-8 takes up to three bytes for each unit of a string's length. */
const LINE_UNITS_MAX = 3 * LINE_LENGTH_MAX;

/** The lines of UTF-8 or UTF-16 input, in groups as they arrive. The last line needs no end. */
export async function* inputLines(
  source: AsyncIterable<Buffer> | Iterable<Buffer>,
  form: LineForm = 'json',
): AsyncGenerator<InputLine[]> {
  const splitter = new LineSplitter(form);
  for await (const piece of source) yield splitter.push(piece);
  yield splitter.end();
}

/** It splits before it decodes, so that a line with bad bytes is refused alone and none is ever replaced. */
class LineSplitter {
  private encoding: Encoding | undefined;
  /** Bytes that are too few to tell the encoding, or half a unit of UTF-16. */
  private unread: Buffer = EMPTY;
  /** The line so far, with one character for each byte of UTF-8 or each unit of UTF-16. */
  private rest = '';
  private endedInReturn = false;
  private number = 0;

  constructor(private readonly form: LineForm) {}

  push(piece: Buffer): InputLine[] {
    const units = this.unitsOf(Buffer.concat([this.unread, piece]));
    // In text, a carriage return on its own is part of the line, as in the log of a progress bar.
    const lineEnd = this.form === 'json' ? /\r\n?|\n/ : /\r?\n/;
    const isSplitLineEnd = this.form === 'json' && this.endedInReturn && units.startsWith('\n');
    const texts = (this.rest + (isSplitLineEnd ? units.slice(1) : units)).split(lineEnd);
    if (units) this.endedInReturn = units.endsWith('\r');
    // What is cut off here belongs to a line that is refused for its length.
    this.rest = (texts.pop() as string).slice(0, LINE_UNITS_MAX + 1);
    return this.linesOf(texts);
  }

  end(): InputLine[] {
    if (this.encoding && this.unread.length > 0) return [{ number: ++this.number, text: notText() }];
    const last = this.rest + this.unread.toString('latin1');
    const isOnlyMark = this.number === 0 && this.decode(last) === '\ufeff';
    if (last === '' || isOnlyMark) return [];
    // In input with no line feed at all, carriage returns are the line ends.
    const isOnlyLine = this.number === 0 && last.length <= LINE_UNITS_MAX;
    return this.linesOf(isOnlyLine ? last.replace(/\r$/, '').split('\r') : [last]);
  }

  private unitsOf(bytes: Buffer): string {
    if (bytes.length >= 2) this.encoding ??= encodingOf(bytes);
    const whole = !this.encoding ? 0 : bytes.length - (this.encoding === 'utf-8' ? 0 : bytes.length % 2);
    const units = bytes.subarray(0, whole);
    this.unread = bytes.subarray(whole);
    if (this.encoding === 'utf-8') return units.toString('latin1');
    return (this.encoding === 'utf-16be' ? units.swap16() : units).toString('utf16le');
  }

  private linesOf(texts: string[]): InputLine[] {
    const lines = texts.map((units) => ({ number: ++this.number, text: this.textOf(units) }));
    return this.form === 'json' ? lines.filter(({ text }) => text !== '') : lines;
  }

  private textOf(units: string): string | Refusal {
    if (units.length > LINE_UNITS_MAX) return tooLong();
    const text = this.decode(units);
    if (text === null) return notText();
    if (text.length > LINE_LENGTH_MAX) return tooLong();
    if (this.form === 'json') return text.trim();
    return this.number === 1 ? text.replace(/^\ufeff/, '') : text;
  }

  private decode(units: string): string | null {
    if (this.encoding && this.encoding !== 'utf-8') return hasLoneSurrogate(units) ? null : units;
    const bytes = Buffer.from(units, 'latin1');
    return isUtf8(bytes) ? bytes.toString() : null;
  }
}

function tooLong(): Refusal {
  return new Refusal(
    'too_large',
    `The line is longer than ${LINE_LENGTH_MAX} characters. A message's content has at most ${CONTENT_BYTES_MAX} bytes.`,
  );
}

function notText(): Refusal {
  return new Refusal(
    'malformed',
    'The line is neither UTF-8 nor UTF-16. Convert it to UTF-8, as with iconv.',
  );
}
