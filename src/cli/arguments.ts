import { type Command, InvalidArgumentError, Option } from 'commander';
import { ApiClient } from '../client/api-client.ts';
import { parseHex } from '../formats/bytes.ts';
import { wholeNumber } from '../node/units.ts';
import { readTokenFile } from '../node/user-files.ts';
import { messageOf } from '../refusal.ts';

export type ApiFlags = { api: URL; apiTokenFile?: string; json?: boolean };

const DEFAULT_API = 'http://127.0.0.1:1633';

/** A mistake in how the command was called, which exits with 2. */
export class UsageError extends Error {}

export function checked<T>(parse: (text: string) => T): (text: string) => T {
  return (text) => {
    try {
      return parse(text);
    } catch (error) {
      throw new InvalidArgumentError(messageOf(error));
    }
  };
}

export const hashArgument = (what: string): ((text: string) => Buffer) =>
  checked((text) => parseHex(text, 32, what));

export const addressArgument = checked((text) => parseHex(text, 20, 'address'));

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

function parseApiUrl(text: string): URL {
  const written = text.includes('://') ? text : `http://${text}`;
  if (URL.canParse(written) && /^https?:/i.test(written)) return new URL(written);
  throw new InvalidArgumentError(`Give a URL such as ${DEFAULT_API}.`);
}

/** Adds a command that talks to a running node. */
export function apiCommand(parent: Command, name: string, description: string): Command {
  return parent
    .command(name)
    .description(description)
    .addOption(
      new Option('--api <url>', "the node's API")
        .env('SKEP_API')
        .argParser(parseApiUrl)
        .default(new URL(DEFAULT_API), DEFAULT_API),
    )
    .addOption(
      new Option('--api-token-file <path>', "file with the API's bearer token").env('SKEP_API_TOKEN_FILE'),
    )
    .option('--json', 'print the result as JSON');
}

export async function clientFor({ api, apiTokenFile }: ApiFlags, signal?: AbortSignal): Promise<ApiClient> {
  return new ApiClient(api, apiTokenFile ? await readTokenFile(apiTokenFile) : undefined, signal);
}
