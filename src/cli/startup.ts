import { type Command, Option } from 'commander';
import type { Flags } from '../node/config/config.ts';
import { flagOf, OPTIONS, type OptionName, type Option as Setting } from '../node/config/options.ts';
import type { Startup } from '../node/start/environment.ts';
import { Teardown } from '../node/start/teardown.ts';
import { asUsageError } from './arguments.ts';

// What the commands that take a node's options share.

export const NATS_OPTIONS = [
  'natsUrl',
  'natsCreds',
  'natsTlsCa',
  'natsTlsCert',
  'natsTlsKey',
  'natsJsPrefix',
  'cluster',
];
export const REBUILD_OPTIONS = ['keyPasswordFile', 'dataDir', 'natsPort', ...NATS_OPTIONS];

export function withOptions(command: Command, names: string[]): Command {
  command.option('--config <path>', 'YAML file with any of these options');
  for (const name of names) {
    const { value, help, default: preset }: Setting<unknown> = OPTIONS[name as OptionName];
    command.addOption(
      new Option(
        `--${flagOf(name)}${value ? ` <${value}>` : ''}`,
        preset ? `${help} (default: ${preset})` : help,
      ),
    );
  }
  return command.addHelpText('after', '\nEach option is also a variable, such as SKEP_DATA_DIR.');
}

export async function withStartup(
  flags: Flags,
  signal: AbortSignal,
  run: (startup: Startup) => Promise<void>,
): Promise<void> {
  const [{ loadConfig }, { createLogger }] = await Promise.all([
    import('../node/config/config.ts'),
    import('../node/monitoring/logger.ts'),
  ]);
  const config = await loadConfig(flags, process.env).catch(asUsageError);
  const logger = await createLogger(config);
  const teardown = new Teardown((error) =>
    logger.error({ err: error }, 'Part of the node did not stop cleanly'),
  );
  await run({ config, logger, teardown, signal }).finally(() => teardown.run());
}
