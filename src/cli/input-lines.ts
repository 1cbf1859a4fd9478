import { CONTENT_BYTES_MAX } from '../events/message.ts';
import { EMPTY } from '../formats/bytes.ts';
import { encodingOf } from '../formats/text.ts';
import { Refusal } from '../refusal.ts';

export type InputLine = { number: number; text: string | Refusal };

/** A signed message with the largest content and key fits. */
const LINE_LENGTH_MAX = 512 * 1024;

/** The lines that are not blank, in groups as they arrive. UTF-16, marks and any line ends will do. */
export async function* inputLines(source: AsyncIterable<Buffer>): AsyncGenerator<InputLine[]> {
  let decoder: InstanceType<typeof TextDecoder> | undefined;
  let [start, rest, number, endedInReturn] = [EMPTY, '', 0, false];
  const linesOf = (texts: string[]): InputLine[] =>
    texts
      .map((text) => ({ number: ++number, text: checkedLine(text.trim(), text.length) }))
      .filter(({ text }) => text !== '');

  for await (const piece of source) {
    start = decoder ? piece : Buffer.concat([start, piece]);
    if (!decoder && start.length < 2) continue;
    decoder ??= new TextDecoder(encodingOf(start));
    const text = decoder.decode(start, { stream: true });
    const texts = (rest + (endedInReturn ? text.replace(/^\n/, '') : text)).split(/\r\n?|\n/);
    if (text) endedInReturn = text.endsWith('\r');
    rest = (texts.pop() as string).slice(0, LINE_LENGTH_MAX + 1);
    yield linesOf(texts);
  }
  yield linesOf([decoder ? rest + decoder.decode() : start.toString()]);
}

/** A replacement character must not be signed in place of what was meant. */
function checkedLine(text: string, length: number): string | Refusal {
  if (length > LINE_LENGTH_MAX)
    return new Refusal(
      'too_large',
      `The line is longer than ${LINE_LENGTH_MAX} characters. A message's content has at most ${CONTENT_BYTES_MAX} bytes.`,
    );
  return text.includes('\ufffd')
    ? new Refusal(
        'malformed',
        'The line is neither UTF-8 nor UTF-16. Save it as UTF-8, and write U+FFFD as \\ufffd.',
      )
    : text;
}
