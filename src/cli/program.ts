import { Command } from 'commander';
import { printable } from '../base/refusal.ts';
import { VERSION } from '../base/version.ts';
import { type ApiFlags, skepFor } from './arguments.ts';
import { addAuditCommand, type SourceFlags, withSource } from './commands/audit.ts';
import { addBatchCommands } from './commands/batch.ts';
import { addChequebookCommands } from './commands/chequebook.ts';
import { addClusterCommands } from './commands/cluster.ts';
import { addEventsCommand } from './commands/events.ts';
import { addExplainCommand } from './commands/explain.ts';
import { addExportCommands } from './commands/export.ts';
import { addFileCommands } from './commands/file.ts';
import { addIdentityCommands } from './commands/identity.ts';
import { addMessageCommands } from './commands/message.ts';
import { addNodeCommands } from './commands/node.ts';
import { addOperatorCommands } from './commands/operator.ts';
import { addProofCommands } from './commands/proof.ts';
import { addStakeCommands } from './commands/stake.ts';
import { addStateCommands } from './commands/state.ts';
import { addStreamCommands } from './commands/stream.ts';
import { addTokenCommands } from './commands/token.ts';
import { completeShortIds } from './short-ids.ts';
import { makeStrict } from './strict-arguments.ts';
import { standardError, standardOutput } from './terminal/standard-streams.ts';
import { addAccessKeyCommands } from './vaults/access-key-commands.ts';
import { addEraseCommand } from './vaults/erase.ts';
import { addObjectCommands } from './vaults/object-commands.ts';
import { settlePlaces, vaultExisted, vaultExists } from './vaults/places.ts';
import { addTenantCommands } from './vaults/tenant-commands.ts';
import { addVaultCommands } from './vaults/vault-commands.ts';

const COMMAND_GROUPS: ((program: Command, signal: AbortSignal) => void)[] = [
  addNodeCommands,
  addFileCommands,
  addObjectCommands,
  addEraseCommand,
  addVaultCommands,
  addTenantCommands,
  addAccessKeyCommands,
  addStreamCommands,
  addMessageCommands,
  addIdentityCommands,
  addBatchCommands,
  addTokenCommands,
  addStakeCommands,
  addChequebookCommands,
  addStateCommands,
  addClusterCommands,
  addAuditCommand,
  addProofCommands,
  addEventsCommand,
  addExplainCommand,
  addExportCommands,
  addOperatorCommands,
];

/**
 * Builds the `skep` program with all of its commands, to parse `argv`. `signal` interrupts whichever one
 * runs.
 */
export function createProgram(argv: readonly string[], signal: AbortSignal): Command {
  const program = new Command('skep')
    .description('A self-hosted store that can prove what it holds.')
    .version(VERSION)
    .configureOutput({
      writeOut: (text) => standardOutput.send(text),
      writeErr: (text) => standardError.send(text),
      outputError: (text, write) => write(`${usageMessage(text)}\n`),
    })
    // Otherwise a stray --version after a command would print the version and exit with 0, with nothing done.
    .enablePositionalOptions()
    .exitOverride();
  for (const addCommands of COMMAND_GROUPS) addCommands(program, signal);
  makeStrict(program, argv);
  program.hook('preAction', (_, command) => completeArguments(command, signal));
  return program;
}

/** Some arguments mean what the cluster says that they mean, so they are settled just before the command runs. */
async function completeArguments(command: Command, signal: AbortSignal): Promise<void> {
  const flags = command.opts<SourceFlags>();
  const readsHistory = command.options.some(({ long }) => long === '--archive');
  await settlePlaces(command, async (name) =>
    readsHistory
      ? withSource(flags, signal, (source) => vaultExisted(source, name))
      : vaultExists((await skepFor(command.opts<ApiFlags>(), signal)).vaults, name),
  );
  await completeShortIds(command, (use) => withSource(flags, signal, use));
}

/** Puts commander's message on one line, and points to the help where it has no better advice. */
function usageMessage(text: string): string {
  const line = printable(text.trim().replace('\n(Did you mean', ' (Did you mean'));
  return /unknown (option|command)/.test(line) && !line.includes('Did you mean')
    ? `${line}. See --help.`
    : line;
}
