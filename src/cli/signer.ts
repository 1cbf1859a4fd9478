import type { Command as Program } from 'commander';
import type { StateInfo } from '../api/ledger-routes.ts';
import type { AppliedReport } from '../api/wallet.ts';
import type { ApiClient } from '../client/api-client.ts';
import { type Command, command as commandCodec, signCommand, signedCommand } from '../events/commands.ts';
import { hex, parseHex } from '../formats/bytes.ts';
import { readKeyFile } from '../node/user-files.ts';
import { printable } from '../refusal.ts';
import { type ApiFlags, apiCommand, clientFor } from './arguments.ts';
import { print } from './output.ts';

export type SignerFlags = ApiFlags & { keyFile?: string };

/** Who a command is sent as: the holder of --key-file, or else the cluster's wallet. */
export type Signer = { client: ApiClient; address: Buffer; send(command: Command): Promise<AppliedReport> };

export function signedApiCommand(parent: Program, name: string, description: string): Program {
  return apiCommand(parent, name, description).option(
    '--key-file <path>',
    "sign with this key (default: the cluster's wallet signs)",
  );
}

/** A key never leaves this process. */
export async function signerFor(flags: SignerFlags, signal: AbortSignal): Promise<Signer> {
  const key = flags.keyFile ? await readKeyFile(flags.keyFile) : null;
  const client = await clientFor(flags, signal);
  const { genesis, wallet } = await client.json<StateInfo>('GET', '/skep/state');
  const post = (path: string, json: unknown): Promise<AppliedReport> =>
    client.json('POST', path, { body: JSON.stringify(json) });
  return {
    client,
    address: key?.address ?? parseHex(wallet, 20, 'wallet'),
    async send(command) {
      if (!key) return post('/skep/wallet/commands', commandCodec.toJson(command));
      const { nonce } = await client.json<{ nonce: number }>('GET', `/skep/accounts/${hex(key.address)}`);
      return post(
        '/skep/commands',
        signedCommand.toJson(signCommand(parseHex(genesis, 32, 'genesis'), nonce, command, key)),
      );
    },
  };
}

/** For a command whose whole work is to send one. */
export async function sendAndPrint(
  flags: SignerFlags,
  signal: AbortSignal,
  command: Command | ((sender: Buffer) => Command),
  done: string,
): Promise<void> {
  const signer = await signerFor(flags, signal);
  print(
    flags.json,
    await signer.send(typeof command === 'function' ? command(signer.address) : command),
    () => printable(done),
  );
}
