import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { Command } from 'commander';
import { messageOf, printable } from '../../base/refusal.ts';
import { counted } from '../../base/text/quantities.ts';
import type { Flags } from '../../node/config/config.ts';
import { type Config, flagOf, OPTIONS } from '../../node/config/options.ts';
import type { MoveReport } from '../../node/move/move.ts';
import type { ConnectionSettings } from '../../node/move/sides.ts';
import type { Startup } from '../../node/start/environment.ts';
import { UsageError } from '../arguments.ts';
import { startCommandLine } from '../start-command-line.ts';
import { NATS_OPTIONS, withOptions, withStartup } from '../startup.ts';
import { note, print, table, withProgress } from '../terminal/output.ts';

type MoveFlags = Flags & { json?: boolean; despiteEarlierMove?: boolean };

/** Each of these options has a twin for the source, such as --from-nats-url. */
const SOURCE_HELP: Record<keyof ConnectionSettings, string> = {
  natsUrl: "the NATS that holds the logs now (default: the folder's embedded server)",
  natsCreds: 'as --nats-creds, for the source',
  natsTlsCa: 'as --nats-tls-ca, for the source',
  natsTlsCert: 'as --nats-tls-cert, for the source',
  natsTlsKey: 'as --nats-tls-key, for the source',
  natsJsPrefix: 'as --nats-js-prefix, for the source',
};
const CONNECTION_OPTIONS = Object.keys(SOURCE_HELP) as (keyof ConnectionSettings)[];
const KEY_OPTIONS = ['clusterKeyFile', 'keyPasswordFile'] as const;
const KEY_PLACEHOLDER = 'CLUSTER_KEY_FILE';

export function addMoveCommand(program: Command, signal: AbortSignal): void {
  const command = withOptions(
    program.command('move').description("move a stopped node's logs into the NATS at --nats-url"),
    ['dataDir', ...NATS_OPTIONS, 'logReplicas', 'logMaxBytes', ...KEY_OPTIONS],
  );
  for (const name of CONNECTION_OPTIONS)
    command.option(`--from-${flagOf(name)} <${OPTIONS[name].value}>`, SOURCE_HELP[name]);
  command
    .option('--despite-earlier-move', 'move from a source that was moved before, to a NATS that is now lost')
    .option('--json', 'print the result as JSON')
    .action((flags: MoveFlags) => {
      const from = sourceSettings(flags);
      return withStartup(flags, signal, (startup) => runMove(startup, from, flags));
    });
}

/** They are parsed here because commander's errors quote the argument, and a URL can hold a password. */
function sourceSettings(flags: Record<string, unknown>): ConnectionSettings {
  const entries = CONNECTION_OPTIONS.map((name) => {
    const text = flags[name.replace(/^nats/, 'fromNats')];
    try {
      return [name, typeof text === 'string' ? OPTIONS[name].parse(text, process.cwd()) : undefined];
    } catch (cause) {
      throw new UsageError(`--from-${flagOf(name)}: ${messageOf(cause)}`, { cause });
    }
  });
  const settings: ConnectionSettings = Object.fromEntries(entries);
  const needless = !settings.natsUrl && CONNECTION_OPTIONS.find((name) => settings[name]);
  if (needless) throw new UsageError(`--from-${flagOf(needless)} needs --from-nats-url.`);
  if (!settings.natsTlsCert !== !settings.natsTlsKey)
    throw new UsageError('--from-nats-tls-cert and --from-nats-tls-key go together.');
  return settings;
}

async function runMove(startup: Startup, from: ConnectionSettings, flags: MoveFlags): Promise<void> {
  const { config } = startup;
  if (!config.natsUrl) {
    const aside = process.env.NATS_URL ? " NATS_URL names the folder's own embedded server." : '';
    throw new UsageError(`Give --nats-url, the NATS that the logs are to move into.${aside}`);
  }
  const { move } = await import('../../node/move/move.ts');
  const despiteEarlierMove = flags.despiteEarlierMove ?? false;
  const report = await withProgress('Moving', 'entries', (onProgress) =>
    move(startup, { from, despiteEarlierMove, onProgress }),
  );
  for (const warning of report.warnings) note(`warning: ${warning}`);
  const next = await startCommand(config, flags);
  const done = `The logs have moved to ${report.to}. Run this again to see the next step.`;
  print(flags.json, { ...report, next }, () => summary(report, next), done);
}

async function startCommand(config: Config, flags: MoveFlags): Promise<string> {
  const line = await startCommandLine(config, flags, [...CONNECTION_OPTIONS, ...KEY_OPTIONS]);
  const hasKey = config.clusterKeyFile || existsSync(join(config.dataDir, 'keys', 'cluster.key'));
  return hasKey ? line : `${line} --cluster-key-file ${KEY_PLACEHOLDER}`;
}

function summary(report: MoveReport, next: string): string {
  const { cluster, logs, messages, copied, archived } = report;
  const facts = table([
    ['From', report.from],
    ['To', `${report.to}, with ${counted(report.replicas, 'replica')} of each log`],
    ['Genesis', report.genesis],
    ['Messages', `${messages.toLocaleString('en')}, of which this run copied ${copied.toLocaleString('en')}`],
    ...(archived > 0
      ? [['Archived', `${counted(archived, 'older message')}, still in the members' archives`]]
      : []),
  ]);
  const key = next.endsWith(KEY_PLACEHOLDER) ? `, and the cluster key's path for ${KEY_PLACEHOLDER}` : '';
  return [
    `The ${logs} logs of the cluster "${printable(cluster)}" have moved, and the copy matches the source.`,
    facts,
    `The source is kept, but no node starts on it any more. Start this node with its other options${key}:`,
    `  ${printable(next)}`,
    'Give every other member the same NATS options. They need no move of their own.',
  ].join('\n\n');
}
