import { join, resolve } from 'node:path';
import type { Flags } from '../node/config/config.ts';
import { natsUrlOf } from '../node/config/nats-variables.ts';
import { type Config, flagOf, OPTIONS, type Option, type OptionName } from '../node/config/options.ts';
import { writeDurably } from '../storage/durable-file.ts';
import { programName } from './program-name.ts';
import { shellWord } from './terminal/output.ts';

/**
 * The command that starts the node of this data folder. It repeats those of the `carried` options that
 * are set, whether by a flag or a variable, and leaves to a configuration file what that may have given.
 */
export async function startCommandLine(
  config: Config,
  flags: Flags,
  carried: readonly OptionName[],
): Promise<string> {
  const words = [programName(), 'start'];
  const file = flags.config ?? process.env.SKEP_CONFIG;
  if (file) words.push('--config', shellWord(resolve(String(file))));
  words.push('--data-dir', shellWord(config.dataDir));
  for (const name of carried) {
    const option: Option<unknown> = OPTIONS[name];
    const unset = option.default && option.parse(option.default, process.cwd());
    if (config[name] === unset || (file && !(name in flags))) continue;
    words.push(
      `--${flagOf(name)}`,
      name === 'natsUrl' ? await urlWord(config) : shellWord(String(config[name])),
    );
  }
  return words.join(' ');
}

/** Output ends up in logs, so a URL with a password goes into a file that only this user can read. */
async function urlWord({ natsUrl: addresses = [], dataDir }: Config): Promise<string> {
  const url = natsUrlOf(addresses);
  if (addresses.every(({ user, token }) => (user ?? token) === undefined)) return shellWord(url);
  const path = join(dataDir, 'nats-url');
  // The file that this replaces named a NATS which no longer holds the folder's logs, or the same one.
  await writeDurably(path, `${url}\n`);
  return `"$(cat ${shellWord(path)})"`;
}
