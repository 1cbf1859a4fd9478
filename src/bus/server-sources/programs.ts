import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { printable } from '../../base/refusal.ts';

const OUTPUT_BYTES_MAX = 16 * 2 ** 20;
const COMPLAINT_LENGTH_MAX = 400;

type RunOptions = { timeout: number; cwd?: string; env?: NodeJS.ProcessEnv };

/** Resolves with the program's output. If it fails, the error's message is its complaint, on one line. */
export function runProgram(program: string, args: string[], options: RunOptions): Promise<string> {
  return new Promise((resolve, reject) => {
    const settings = { ...options, maxBuffer: OUTPUT_BYTES_MAX, killSignal: 'SIGKILL' } as const;
    const child = execFile(program, args, settings, (cause, stdout, stderr) => {
      process.off('exit', stop);
      if (!cause) return resolve(stdout);
      const complaint = cause.killed
        ? `no result after ${options.timeout / 1000} s`
        : summarize(stderr) || summarize(stdout) || cause.message.trim();
      reject(new Error(`${program} ${args[0]}: ${printable(complaint)}`, { cause }));
    });
    const stop = (): void => void child.kill('SIGKILL');
    process.once('exit', stop);
  });
}

function summarize(output: string): string {
  const lines = output.split('\n').filter((line) => !line.startsWith('go: downloading'));
  return lines.join(' ').replace(/\s+/g, ' ').trim().slice(0, COMPLAINT_LENGTH_MAX);
}

export async function sha256OfFile(path: string): Promise<string> {
  return createHash('sha256')
    .update(await readFile(path))
    .digest('hex');
}
