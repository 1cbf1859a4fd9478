import type { Command as Program } from 'commander';
import { Option } from 'commander';
import type { Session } from '../client/session.ts';
import type { Command } from '../events/commands.ts';
import { printable } from '../refusal.ts';
import { apiCommand, type SignerFlags, skepFor } from './arguments.ts';
import { print } from './output.ts';

export function withPasswordOption(command: Program): Program {
  return command.addOption(
    new Option('--key-password-file <path>', 'password of a keystore (or SKEP_KEY_PASSWORD)').env(
      'SKEP_KEY_PASSWORD_FILE',
    ),
  );
}

export function signedApiCommand(parent: Program, name: string, description: string): Program {
  return withPasswordOption(
    apiCommand(parent, name, description).option(
      '--key-file <path>',
      "sign with this key (default: the cluster's wallet signs)",
    ),
  );
}

export async function signerFor(flags: SignerFlags, signal: AbortSignal): Promise<Session> {
  return (await skepFor(flags, signal)).session;
}

/** For a command whose whole work is to send one. */
export async function sendAndPrint(
  flags: SignerFlags,
  signal: AbortSignal,
  command: Command | ((sender: Buffer) => Command),
  done: string,
): Promise<void> {
  const signer = await signerFor(flags, signal);
  const receipt = await signer.send(
    typeof command === 'function' ? command(await signer.address()) : command,
  );
  print(flags.json, receipt, () => printable(done), `The command took effect, so do not repeat it. ${done}`);
}
