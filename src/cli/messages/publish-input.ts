import { createReadStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import { addAbortSignal } from 'node:stream';
import { EMPTY } from '../../base/bytes.ts';
import { orThrow, Refusal } from '../../base/refusal.ts';
import { fileRefusal } from '../../base/text/user-files.ts';
import { checkContentSize } from '../../formats/streams/message.ts';
import { note } from '../terminal/output.ts';
import { openStandardInput } from '../terminal/standard-streams.ts';
import { checkingForm } from './input-form.ts';
import { type InputLine, inputLines } from './input-lines.ts';

/** `content` is the command's argument. Without it and without `file`, the input is standard input. */
export type InputFlags = { content?: string | undefined; file?: string; text?: boolean; fromLine?: number };

/** The lines to publish, in groups as they arrive. It throws if the input as a whole has the wrong form. */
export function linesOf(flags: InputFlags, signal: AbortSignal): AsyncIterable<InputLine[]> {
  const { content, text, fromLine: first = 1 } = flags;
  const form = text ? 'text' : 'json';
  if (content === undefined) {
    const lines = fromLine(inputLines(readInput(flags, signal), form), first);
    return checkingForm(lines, form, { isTyped: isTyped(flags) });
  }
  // An argument of JSON is one value, however many lines it has.
  return fromLine(
    text ? inputLines([Buffer.from(content)], form) : [[{ number: 1, text: content.trim() }]],
    first,
  );
}

export async function wholeInput(flags: InputFlags, signal: AbortSignal): Promise<Buffer> {
  if (flags.content !== undefined) return Buffer.from(flags.content);
  let content = EMPTY;
  for await (const piece of readInput(flags, signal)) {
    content = Buffer.concat([content, piece]);
    orThrow(checkContentSize(content.length));
  }
  return content;
}

/** A name such as /dev/stdin may share its offset with the open file, so that one reading would use it up. */
export async function canReadTwice({ file }: InputFlags): Promise<boolean> {
  if (!file || file === '-' || /^\/dev\/(stdin$|fd\/)/.test(file)) return false;
  return (await stat(file).catch(() => null))?.isFile() ?? false;
}

async function* fromLine(
  groups: AsyncIterable<InputLine[]> | InputLine[][],
  first: number,
): AsyncGenerator<InputLine[]> {
  let last = 0;
  for await (const lines of groups) {
    last = lines.at(-1)?.number ?? last;
    yield lines.filter(({ number }) => number >= first);
  }
  if (first > last + 1)
    throw new Refusal(
      'malformed',
      `The input ends at line ${last}, before --from-line ${first}. Check both.`,
    );
}

function isTyped({ file }: InputFlags): boolean {
  return !file && process.stdin.isTTY;
}

async function* readInput(flags: InputFlags, signal: AbortSignal): AsyncGenerator<Buffer> {
  const path = flags.file === '-' ? undefined : flags.file;
  if (isTyped(flags))
    note(`Type one ${flags.text ? 'message' : 'JSON value'} a line. Ctrl-D ends the input.`);
  try {
    yield* addAbortSignal(signal, path ? createReadStream(path) : openStandardInput());
  } catch (cause) {
    throw fileRefusal('read', path ?? 'standard input', cause);
  }
}
