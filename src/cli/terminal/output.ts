import { Presets, SingleBar } from 'cli-progress';
import { printable, quote } from '../../base/refusal.ts';
import { formatSize } from '../../base/text/quantities.ts';
import { standardError, standardOutput } from './standard-streams.ts';

// Results go to standard output. Notes and progress go to standard error, so that results can be piped.

/**
 * If the result cannot be written, the command exits with 1 once it has finished. A command that has
 * changed something gives `done`, a sentence for that error message which says what it did.
 */
export function print(json: boolean | undefined, result: object, asText: () => string, done?: string): void {
  const text = json ? JSON.stringify(result, null, 2).replace(/[^\n]+/g, printable) : asText();
  standardOutput.send(`${text}\n`, done);
}

export function note(message: string): void {
  standardError.send(`${printable(message)}\n`);
}

/** A `done` for a command whose work was to write this file. */
export function wroteFile(path: string): string {
  return `The file ${quote(path, 300)} was written whole.`;
}

/** Quotes text, if it needs that, so that a printed command can be pasted into a POSIX shell. */
export function shellWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;
}

/** Aligns columns. Cells may be a user's text. */
export function table(rows: (string | number)[][]): string {
  const cells = rows.map((row) =>
    row.map((cell) => (typeof cell === 'number' ? cell.toLocaleString('en') : printable(cell))),
  );
  const widthOf = (column: number): number =>
    cells.reduce((width, row) => Math.max(width, row[column]?.length ?? 0), 0);
  const widths = cells[0]?.map((_, column) => widthOf(column)) ?? [];
  return cells
    .map((row) =>
      row
        .map((cell, column) => cell.padEnd(widths[column] ?? 0))
        .join('  ')
        .trimEnd(),
    )
    .join('\n');
}

export type Progress = (done: number, total: number) => void;

/** Shows a bar while `work` runs, on a terminal only. */
export async function withProgress<T>(
  title: string,
  unit: 'bytes' | 'entries',
  work: (progress: Progress) => Promise<T>,
): Promise<T> {
  const show = (value: number): string => (unit === 'bytes' ? formatSize(value) : value.toLocaleString('en'));
  const bar = new SingleBar(
    { format: `${title} {bar} {percentage}%  {amount}`, barsize: 30, clearOnComplete: true, linewrap: true },
    Presets.shades_classic,
  );
  try {
    return await work((done, total) => {
      if (!process.stderr.isTTY) return;
      const payload = { amount: `${show(done)} of ${show(total)}` };
      if (!bar.isActive) bar.start(total, done, payload);
      bar.setTotal(total);
      bar.update(done, payload);
    });
  } finally {
    bar.stop();
  }
}

/** Waits for a slow reader. False once the reader has gone. Throws if the line cannot be written. */
export function printLine(line: string, done?: string): Promise<boolean> {
  return standardOutput.write(`${printable(line)}\n`, done);
}
