import { buffer } from 'node:stream/consumers';
import { type Command, Option } from 'commander';
import { asValue, attempt, isRefusal, orThrow, Refusal } from '../../base/refusal.ts';
import { DEFAULT_API } from '../../client/skep-client.ts';
import { ENTRY_BYTES_MAX } from '../../log/entry.ts';
import type { Flags } from '../../node/config/config.ts';
import { readNatsVariables } from '../../node/config/nats-variables.ts';
import type { Config } from '../../node/config/options.ts';
import type { Check } from '../../node/monitoring/doctor.ts';
import type { Status } from '../../node/monitoring/status.ts';
import {
  type ApiFlags,
  apiCommand,
  asUsageError,
  clientFor,
  UsageError,
  VerificationFailed,
} from '../arguments.ts';
import { NATS_OPTIONS, withOptions } from '../startup.ts';
import { note, print, printLine, table } from '../terminal/output.ts';
import { s3Variables } from '../vaults/s3-variables.ts';

type EnvironmentFlags = ApiFlags & Flags;
type Shell = 'sh' | 'fish' | 'powershell';

const ASSIGNMENTS: Record<Shell, (name: string, value: string) => string> = {
  sh: (name, value) => `export ${name}='${value.replaceAll("'", `'\\''`)}'`,
  fish: (name, value) => `set -gx ${name} '${value.replace(/['\\]/g, '\\$&')}'`,
  powershell: (name, value) => `$env:${name} = '${value.replaceAll("'", "''")}'`,
};

export function addOperatorCommands(program: Command, signal: AbortSignal): void {
  withOptions(
    apiCommand(
      program,
      'doctor',
      'look for what is wrong with a node, or with these options why one would not start',
    ),
    ['dataDir', 'minFreeDisk', 'hasher', ...NATS_OPTIONS],
  ).action((flags: EnvironmentFlags) => doctor(flags, signal));

  withOptions(apiCommand(program, 'nats-env', 'print the variables that the nats tool needs, for eval'), [
    'dataDir',
  ])
    .addOption(shellOption())
    .action(async (flags: EnvironmentFlags & { shell: Shell }) => {
      const dataDir =
        (await askNode<Status>('/skep/status', flags, signal))?.dataDir ?? (await settingsOf(flags)).dataDir;
      printVariables(await readNatsVariables(dataDir), flags);
    });

  apiCommand(program, 's3-env', 'print the variables that S3 clients need, for eval')
    .addOption(shellOption())
    .action(async (flags: ApiFlags & { shell: Shell }) =>
      printVariables(await s3Variables(flags, signal), flags),
    );

  program
    .command('decode')
    .description('print the entry on standard input as JSON, for: nats … --translate "skep decode"')
    .option('--json', 'it is JSON either way')
    .action(decodeInput);
}

function shellOption(): Option {
  return new Option('--shell <kind>', 'whose syntax to use').choices(Object.keys(ASSIGNMENTS)).default('sh');
}

function printVariables(
  variables: Record<string, string>,
  { json, shell }: { json?: boolean; shell: Shell },
): void {
  print(json, variables, () =>
    Object.entries(variables)
      .map(([name, value]) => ASSIGNMENTS[shell](name, value))
      .join('\n'),
  );
}

async function settingsOf(flags: Flags): Promise<Config> {
  return (await import('../../node/config/config.ts')).loadConfig(flags, process.env).catch(asUsageError);
}

/** Null if the flags describe a node rather than name one, or if none runs at the usual address. */
async function askNode<T>(
  path: string,
  { api, apiTokenFile, json, ...described }: EnvironmentFlags & { shell?: Shell },
  signal: AbortSignal,
): Promise<T | null> {
  if (Object.keys(described).some((name) => name !== 'shell')) return null;
  const answer = await (await clientFor({ api, apiTokenFile }, signal)).get<T>(path).catch(asValue);
  const isUsual = api.length === 1 && api[0]?.origin === DEFAULT_API;
  return isUsual && isRefusal(answer, 'no_answer') ? null : orThrow(answer);
}

async function doctor(flags: EnvironmentFlags, signal: AbortSignal): Promise<void> {
  let checks = (await askNode<{ checks: Check[] }>('/skep/doctor', flags, signal))?.checks;
  if (!checks) {
    note('Checking this machine and NATS, and no running node.');
    checks = await (await import('../../node/monitoring/doctor.ts')).examineEnvironment(
      await settingsOf(flags),
    );
  }
  const ok = checks.every(({ verdict }) => verdict !== 'problem');
  const rows = checks.map(({ verdict, name, detail }) => [
    verdict === 'ok' ? 'ok' : verdict.toUpperCase(),
    name,
    detail,
  ]);
  print(flags.json, { ok, checks }, () => table(rows));
  if (!ok) throw new VerificationFailed();
}

/** What is JSON already passes through, so that one subscription can cover logs and replies. */
async function decodeInput(): Promise<void> {
  if (process.stdin.isTTY)
    throw new UsageError(
      'Give an entry on standard input, as in: nats stream view --translate "skep decode".',
    );
  let size = 0;
  const bytes = await buffer(
    process.stdin.map((piece: Buffer) => {
      size += piece.length;
      if (size > 2 * ENTRY_BYTES_MAX)
        throw new Refusal('too_large', 'The input is larger than any entry. Give one message.');
      return piece;
    }),
  );
  if (bytes.length === 0 || bytes[0] === 0x7b || bytes[0] === 0x5b)
    return void (await printLine(bytes.toString()));
  const { entryToJson } = await import('../../projections/read-entries.ts');
  const json = attempt(() => entryToJson(bytes));
  if (json instanceof Refusal)
    throw new Refusal('malformed', `The input is no entry of a log. ${json.message}`, { cause: json });
  print(true, json as object, String);
}
