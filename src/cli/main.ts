import { Command, CommanderError } from 'commander';
import { printable, Refusal } from '../refusal.ts';
import { VERSION } from '../version.ts';
import { UsageError, VerificationFailed } from './arguments.ts';
import { addAuditCommand } from './audit-command.ts';
import { addBatchCommands } from './batch-commands.ts';
import { addClusterCommands } from './cluster-commands.ts';
import { addExportCommands } from './export-commands.ts';
import { addFileCommands } from './file-commands.ts';
import { addHistoryCommands } from './history-commands.ts';
import { addIdentityCommands } from './identity-commands.ts';
import { INTERRUPTED_EXIT_CODE, interruption } from './interruption.ts';
import { addMessageCommands } from './message-commands.ts';
import { addNodeCommands } from './node-commands.ts';
import { addOperatorCommands } from './operator-commands.ts';
import { note, print } from './output.ts';
import { addProofCommands } from './proof-commands.ts';
import { addStateCommands } from './state-commands.ts';
import { addStreamCommands } from './stream-commands.ts';
import { addTokenCommands } from './token-commands.ts';

/** Returns the exit code: 0 on success, 1 on a refusal or a failed verification, 2 on bad usage. */
export async function main(argv: string[]): Promise<number> {
  const signal = interruption();
  // Each chunk takes several small buffers, and each new pool is a costly allocation.
  Buffer.poolSize = 64 * 1024;
  // A reader such as `head` may leave early.
  process.stdout.on('error', () => {});
  const program = new Command('skep')
    .description('A self-hosted store that can prove what it holds.')
    .version(VERSION)
    .configureOutput({
      outputError: (text, write) =>
        write(
          `${printable(text.trim().replace(/\n\(Did you mean/, ' (Did you mean'))}${/unknown (option|command)/.test(text) && !text.includes('Did you mean') ? '. See --help.' : ''}\n`,
        ),
    })
    .exitOverride();
  for (const add of [
    addNodeCommands,
    addFileCommands,
    addStreamCommands,
    addMessageCommands,
    addIdentityCommands,
    addBatchCommands,
    addTokenCommands,
    addStateCommands,
    addClusterCommands,
    addAuditCommand,
    addProofCommands,
    addHistoryCommands,
    addExportCommands,
    addOperatorCommands,
  ])
    add(program, signal);

  try {
    await program.parseAsync(argv);
    return 0;
  } catch (error) {
    if (signal.aborted) return INTERRUPTED_EXIT_CODE;
    if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2;
    if (error instanceof VerificationFailed) return 1;
    if (!(error instanceof Refusal || error instanceof UsageError)) throw error;
    note(`error: ${error.message}`);
    if (error instanceof UsageError) return 2;
    if (argv.includes('--json'))
      print(true, { error: { reason: error.reason, message: error.message } }, String);
    return 1;
  }
}
