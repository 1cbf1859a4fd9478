import { setTimeout as delay } from 'node:timers/promises';
import { Refusal } from '../../base/refusal.ts';
import { syntaxErrorIn } from '../../base/text/json-reader.ts';
import type { InputLine, LineForm } from './input-lines.ts';

// A message cannot be taken back, so input of the wrong form must be noticed before its parts are sent:
// a line from the middle of pretty-printed JSON, or a number in a log, is valid JSON by itself.

/** This many lines show the form of the whole input. */
const SAMPLE_LINES = 20;
/** How long a pipe gets to bring the lines that would settle a doubt about its form. */
const SAMPLE_WAIT_MS = 1000;

/** Passes lines on once their form is known to be right, and otherwise throws one refusal for them all. */
export async function* checkingForm(
  groups: AsyncIterable<InputLine[]>,
  form: LineForm,
  { isTyped }: { isTyped: boolean },
): AsyncGenerator<InputLine[]> {
  const source = groups[Symbol.asyncIterator]();
  const sample: InputLine[] = [];
  let next = source.next();
  // A typing error in the first line should not end the session.
  while (!isTyped && sample.length < SAMPLE_LINES && !isPlainlyRight(sample, form)) {
    const pause = sample.length > 0 ? [delay(SAMPLE_WAIT_MS, null, { ref: false })] : [];
    const group = await Promise.race([next, ...pause]);
    if (!group || group.done) break;
    for (const line of group.value) sample.push(line);
    next = source.next();
    // The failure is thrown where `next` is awaited, if it gets that far.
    next.catch(() => {});
  }
  const values = new MultilineWatch();
  if (form === 'json') values.check(sample);
  requireForm(sample.slice(0, SAMPLE_LINES), form);
  yield sample;
  for (let group = await next; !group.done; group = await source.next()) {
    if (form === 'json') values.check(group.value);
    yield group.value;
  }
}

/** True if there is no need to wait for more, so that a live source's first line goes out at once. */
function isPlainlyRight(sample: InputLine[], form: LineForm): boolean {
  return sample.length > 0 && sample.every((line) => fits(line, form));
}

function fits({ text }: InputLine, form: LineForm): boolean {
  if (text instanceof Refusal) return text.reason === 'too_large';
  return form === 'json' ? isJson(text) : !text.includes('\0');
}

/** A few bad lines among good ones are refused one by one, later. */
function requireForm(sample: InputLine[], form: LineForm): void {
  const misfits = sample.filter((line) => !fits(line, form));
  const [first] = misfits;
  if (!first || 2 * misfits.length <= sample.length) return;
  // JSON lines that begin with a whole object stay JSON lines, however much damage follows.
  const start = sample[0]?.text;
  if (form === 'json' && typeof start === 'string' && start.startsWith('{') && isJson(start)) return;
  if (first.text instanceof Refusal || first.text.includes('\0')) {
    throw new Refusal(
      'malformed',
      `The input is neither UTF-8 nor UTF-16 text, as line ${first.number} shows. Convert it to UTF-8, or publish it whole with --binary.`,
    );
  }
  const error = syntaxErrorIn(first.text);
  const problem = `line ${first.number} is not JSON: at character ${(error?.offset ?? 0) + 1}, ${error?.message}`;
  throw new Refusal(
    'malformed',
    `The input is not JSON lines (${problem}). For plain text add --text, which publishes one message for each line.`,
  );
}

/** Notices a JSON value that goes on in the next line. */
class MultilineWatch {
  private unfinished: { number: number; text: string } | null = null;

  check(lines: InputLine[]): void {
    for (const { number, text } of lines) {
      const { unfinished } = this;
      this.unfinished = null;
      if (text instanceof Refusal) continue;
      if (unfinished && continues(unfinished.text, text)) throw spansLines(unfinished);
      if (isJson(text) || !syntaxErrorIn(text)?.isUnfinished) continue;
      if (/^[[{\s]+$/.test(text)) throw spansLines({ number, text });
      this.unfinished = { number, text };
    }
  }
}

function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

/** A whole object after an unfinished one is rather the next record, after a line that a crash cut short. */
function continues(start: string, line: string): boolean {
  if (start.startsWith('{') && !start.endsWith('[') && line.startsWith('{') && isJson(line)) return false;
  const error = syntaxErrorIn(`${start}\n${line}`);
  return error === null || error.isUnfinished;
}

function spansLines({ number, text }: { number: number; text: string }): Refusal {
  const [found, remedy] = text.startsWith('[')
    ? [
        'a JSON array',
        `For one message for each item, pass it through "jq -c '.[]'"; for a single message, through "jq -c ."`,
      ]
    : ['pretty-printed JSON', 'Put each value on one line, as "jq -c ." does'];
  return new Refusal(
    'malformed',
    `Line ${number} begins ${found} that spans several lines, but publish takes one JSON value on each line. ${remedy}.`,
  );
}
