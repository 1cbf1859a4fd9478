import { CommanderError } from 'commander';
import { Refusal } from '../base/refusal.ts';
import { UsageError, VerificationFailed } from './arguments.ts';
import { createProgram } from './program.ts';
import { requireUtf8Arguments } from './strict-arguments.ts';
import { INTERRUPTED_EXIT_CODE, interruption } from './terminal/interruption.ts';
import { note, print } from './terminal/output.ts';
import { OutputFailed, standardError, standardOutput } from './terminal/standard-streams.ts';

/** Returns the exit code: 0 on success, 1 on a refusal, a failed check or lost output, 2 on bad usage. */
export async function main(argv: string[]): Promise<number> {
  // Each chunk takes several small buffers, and each new pool is a costly allocation.
  Buffer.poolSize = 64 * 1024;
  const exitCode = await run(argv, interruption());
  try {
    // The empty write finds a device that takes no output, even if the command had nothing to print.
    if (exitCode === 0) standardOutput.send('', 'The command has done its work, and had nothing to print.');
    await standardOutput.flush();
    await standardError.flush();
    return exitCode;
  } catch (error) {
    if (!(error instanceof OutputFailed)) throw error;
    note(`error: ${error.message}`);
    return exitCode || 1;
  }
}

async function run(argv: string[], signal: AbortSignal): Promise<number> {
  // Commander ends its help with `process.exitCode`, which does not tell whether the help was asked for.
  let isHelpAsked = false;
  const program = createProgram(argv, signal).addHelpText('afterAll', ({ error }) => {
    isHelpAsked = !error;
    return '';
  });
  try {
    requireUtf8Arguments(argv.slice(2));
    await program.parseAsync(argv);
    return 0;
  } catch (error) {
    if (signal.aborted) return INTERRUPTED_EXIT_CODE;
    if (error instanceof CommanderError) return error.exitCode === 0 || isHelpAsked ? 0 : 2;
    // The command has reported its failed check, and `main` reports lost output.
    if (error instanceof VerificationFailed || error instanceof OutputFailed) return 1;
    if (!(error instanceof Refusal || error instanceof UsageError)) throw error;
    note(`error: ${error.message}`);
    if (error instanceof UsageError) return 2;
    if (argv.includes('--json'))
      print(true, { error: { reason: error.reason, message: error.message } }, String);
    return 1;
  }
}
