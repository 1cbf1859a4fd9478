import { type Command, InvalidArgumentError, Option } from 'commander';
import { hex, parseHex } from '../base/bytes.ts';
import { isRefusal, messageOf } from '../base/refusal.ts';
import { formatDuration, formatSize } from '../base/text/quantities.ts';
import { wholeNumber } from '../base/text/units.ts';
import { readTokenFile } from '../base/text/user-files.ts';
import type { ApiClient } from '../client/api-client.ts';
import { DEFAULT_API, parseApiUrl, SkepClient } from '../client/skep-client.ts';
import { formatTokens } from '../formats/ethereum/amounts.ts';
import { PAYLOAD_BYTES_MAX, parseLocation, parseReference } from '../formats/swarm/chunk.ts';
import { readIdentityFile } from '../node/config/key-files.ts';
import { orShort } from './short-ids.ts';
import { note } from './terminal/output.ts';

export type ApiFlags = { api: URL[]; apiTokenFile?: string; json?: boolean };

/** A mistake in how the command was called, which exits with 2. */
export class UsageError extends Error {}

export function asUsageError(cause: unknown): never {
  throw isRefusal(cause) ? new UsageError(cause.message, { cause }) : cause;
}

/** The command has printed its result, and the result is a failure. */
export class VerificationFailed extends Error {}

export const locationArgument = checked(orShort('file', (text) => parseLocation(text) && text));
export const referenceArgument = checked(orShort('file', (text) => hex(parseReference(text))));
export const batchArgument = checked(orShort('batch', (text) => parseHex(text, 32, 'batch id')));

export function checked<T>(parse: (text: string) => T): (text: string) => T {
  return (text) => {
    try {
      return parse(text);
    } catch (error) {
      throw new InvalidArgumentError(messageOf(error));
    }
  };
}

/** For a hash that the user trusts. It is never taken cut short, since the node would then supply the rest. */
export const hashArgument = (what: string): ((text: string) => Buffer) =>
  checked((text) => parseHex(text, 32, what));

export const addressArgument = checked(orShort('account', (text) => parseHex(text, 20, 'address')));

export type StateFlags = { block?: number; root?: Buffer };

export function withBlockOption(command: Command): Command {
  return command.option('--block <n>', 'at this ledger index (default: the latest)', checked(wholeNumber(0)));
}

export function withStateOptions(command: Command): Command {
  return withBlockOption(command).option(
    '--root <hash>',
    "the state root that you trust (default: the node's)",
    hashArgument('state root'),
  );
}

export function genesisOption(help: string): Option {
  return new Option('--genesis <hash>', help).env('SKEP_GENESIS').argParser(hashArgument('genesis hash'));
}

/** Adds a command that talks to a running node. */
export function apiCommand(parent: Command, name: string, description: string): Command {
  return parent
    .command(name)
    .description(description)
    .addOption(
      new Option('--api <url>', "the node's API; several, with commas, stand in for one another")
        .env('SKEP_API')
        .argParser(checked((text) => text.split(',').map(parseApiUrl)))
        .default([new URL(DEFAULT_API)], DEFAULT_API),
    )
    .addOption(
      new Option('--api-token-file <path>', "file with the API's bearer token").env('SKEP_API_TOKEN_FILE'),
    )
    .option('--json', 'print the result as JSON');
}

export async function clientFor(flags: ApiFlags, signal: AbortSignal): Promise<ApiClient> {
  return (await skepFor(flags, signal)).session.api;
}

export type SignerFlags = ApiFlags & { keyFile?: string; keyPasswordFile?: string; genesis?: Buffer };

/** As the holder of --key-file, or else as the cluster's wallet. */
export async function skepFor(
  { api, apiTokenFile, keyFile, keyPasswordFile, genesis }: SignerFlags,
  signal: AbortSignal,
): Promise<SkepClient> {
  return new SkepClient({
    url: api,
    signal,
    token: apiTokenFile && (await readTokenFile(apiTokenFile)),
    genesis: genesis && hex(genesis),
    auth: keyFile ? { identity: await readIdentityFile(keyFile, keyPasswordFile) } : undefined,
    onWarning: (warning) => note(`warning: ${warning}`),
    onBatchBought({ remainingChunks, batchTTL, amount, depth }) {
      const [fits, cost] = [
        formatSize(remainingChunks * PAYLOAD_BYTES_MAX),
        formatTokens(BigInt(amount) << BigInt(depth)),
      ];
      note(`Bought a batch that fits ${fits} and lasts ${formatDuration(batchTTL)}, for ${cost} tokens.`);
    },
  });
}
