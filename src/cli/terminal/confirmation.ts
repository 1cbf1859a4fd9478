import { createInterface } from 'node:readline';
import { isatty } from 'node:tty';
import { printable, Refusal } from '../../base/refusal.ts';
import { standardError } from './standard-streams.ts';

/** Whether somebody can see a question and answer it. */
export function hasTerminal(): boolean {
  return isatty(0) && isatty(2);
}

/** Throws unless the user answers yes. Call it only where there is a terminal. */
export async function confirm(question: string, signal: AbortSignal): Promise<void> {
  await standardError.write(`${printable(question)} [y/N] `);
  // The terminal edits the line itself, so that Ctrl-C stays a signal.
  const lines = createInterface({ input: process.stdin, terminal: false, signal });
  const answer = await new Promise<string>((resolve) =>
    lines.once('line', resolve).once('close', () => resolve('')),
  );
  lines.close();
  if (!/^y(es)?$/i.test(answer.trim()))
    throw new Refusal('not_permitted', 'The answer was not yes, so nothing has changed.');
}
