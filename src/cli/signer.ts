import type { Command as Program } from 'commander';
import { Option } from 'commander';
import { isRefusal, printable, Refusal } from '../base/refusal.ts';
import type { Session } from '../client/session.ts';
import type { Command } from '../events/commands.ts';
import { apiCommand, type SignerFlags, skepFor, UsageError } from './arguments.ts';
import { print } from './terminal/output.ts';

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
  ).hook('preAction', (command) => {
    const { keyFile, keyPasswordFile } = command.opts<SignerFlags>();
    // A forgotten key would have the cluster's wallet sign and pay.
    if (keyPasswordFile && !keyFile && command.getOptionValueSource('keyPasswordFile') === 'cli')
      throw new UsageError('--key-password-file is the password of --key-file. Give both, or neither.');
  });
}

export async function signerFor(flags: SignerFlags, signal: AbortSignal): Promise<Session> {
  return (await skepFor(flags, signal)).session;
}

/** What an error says when a command has been applied, and only the report of it has failed. */
export function tookEffect(what: string): string {
  return `The command took effect, so do not repeat it. ${what}`;
}

/** For a command that reads back what it has changed. If that read fails, the change still stands. */
export async function afterEffect<T>(what: string, reading: Promise<T>): Promise<T> {
  try {
    return await reading;
  } catch (cause) {
    if (!isRefusal(cause)) throw cause;
    throw new Refusal(cause.reason, `${tookEffect(what)} Its result cannot be shown: ${cause.message}`, {
      cause,
    });
  }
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
  print(flags.json, receipt, () => printable(done), tookEffect(done));
}
