import { readFile } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { messageOf, quote, Refusal } from '../../base/refusal.ts';
import { nameOfCharacter } from '../../base/text/characters.ts';
import { YamlFile } from '../../base/text/yaml-file.ts';
import { canStore } from '../../cluster/protocol/roles.ts';
import { type Config, flagOf, OPTIONS, type Option, type OptionName } from './options.ts';

export type Flags = Partial<Record<OptionName | 'config', string | boolean>>;

/** A value as it was written, and where. */
type Setting = { text: string; origin: string; base: string };

const NAMES = Object.keys(OPTIONS) as OptionName[];

const LISTS: OptionName[] = ['natsUrl', 'apiHosts', 's3Domains', 'corsOrigins', 'roles'];

/** For a process that works on a data folder. */
export async function loadConfig(flags: Flags, env: NodeJS.ProcessEnv): Promise<Config> {
  const config = await readSettings(flags, env);
  // After "skep nats-env", NATS_URL names the folder's own server, which the node has to start.
  const password = !flags.natsUrl && env.NATS_URL ? config.natsUrl?.[0]?.password : undefined;
  if (
    password &&
    password === (await readFile(join(config.dataDir, 'nats', 'password'), 'utf8').catch(() => ''))
  )
    config.natsUrl = undefined;
  checkConflicts(config);
  return config.roles && !canStore(config.roles) ? { ...config, light: true } : config;
}

/** A flag wins over a variable, and a variable over the file. */
export async function readSettings(flags: Flags, env: NodeJS.ProcessEnv): Promise<Config> {
  const file = flags.config ?? env.SKEP_CONFIG;
  const fromFile = file ? await readConfigFile(String(file)) : new Map<OptionName, Setting>();
  const setting = (text: string | boolean | undefined, origin: string): Setting | undefined =>
    text === undefined ? undefined : { text: String(text), origin, base: process.cwd() };

  const entries = NAMES.map((name) => {
    const option: Option<unknown> = OPTIONS[name];
    const variable = `SKEP_${flagOf(name).replaceAll('-', '_').toUpperCase()}`;
    const found =
      setting(flags[name], `--${flagOf(name)}`) ??
      setting(env[variable] || undefined, variable) ??
      fromFile.get(name) ??
      setting((option.alsoFrom && env[option.alsoFrom]) || undefined, option.alsoFrom ?? '') ??
      setting(option.default, 'The default');
    try {
      return [name, found && option.parse(found.text, found.base)];
    } catch (cause) {
      throw new Refusal('malformed', `${found?.origin}: ${messageOf(cause)}`, { cause });
    }
  });
  return Object.fromEntries(entries);
}

export function isLoopback(host: string): boolean {
  return host === 'localhost' || host === '::1' || /^127(\.\d{1,3}){3}$/.test(host);
}

function checkConflicts(config: Config): void {
  const conflicts: [boolean, string][] = [
    [
      !isLoopback(config.apiAddr.host) && !config.apiTokenFile,
      'An API off loopback can spend the wallet, so it needs --api-token-file.',
    ],
    [
      config.natsUrl !== undefined && config.natsPort !== undefined,
      '--nats-port is for the embedded server. Drop it or --nats-url.',
    ],
    [
      Boolean(config.apiPublicReads) && !config.apiTokenFile,
      '--api-public-reads leaves the rest to the token, so it needs --api-token-file.',
    ],
    [
      Boolean(config.timestampCa) && !config.timestampUrl,
      '--timestamp-ca is for the answers of --timestamp-url. Add that.',
    ],
    [!config.tlsCert !== !config.tlsKey, '--tls-cert and --tls-key go together.'],
    [
      config.s3Addr === 'off' && config.s3Domains !== undefined,
      '--s3-domains is for the S3 API. Drop it or "--s3-addr off".',
    ],
    [!config.natsTlsCert !== !config.natsTlsKey, '--nats-tls-cert and --nats-tls-key go together.'],
    [
      !config.natsUrl && Boolean(config.natsTlsCa ?? config.natsTlsCert),
      'The embedded server has no TLS. Add --nats-url.',
    ],
  ];
  const problem = conflicts.find(([conflict]) => conflict)?.[1];
  if (problem) throw new Refusal('malformed', problem);
}

async function readConfigFile(path: string): Promise<Map<OptionName, Setting>> {
  const where = `configuration file ${quote(path, 300)}`;
  const refusal = (problem: string): Refusal => new Refusal('malformed', `The ${where} ${problem}`);
  const file = await YamlFile.read(path, 'configuration file');
  const { content } = file;
  if (typeof content !== 'object' || Array.isArray(content))
    throw refusal(`must hold lines such as "cache-capacity: 100000".${file.hint()}`);

  const settings = new Map<OptionName, Setting>();
  const plain = (key: string): string => key.replace(/[-_]/g, '').toLowerCase();
  for (const [key, value] of Object.entries(content as object)) {
    const name = NAMES.find((candidate) => plain(candidate) === plain(key));
    const line = `line ${file.lineOf([key])}`;
    if (!name) {
      throw refusal(
        `has the unknown key ${quote(key)} on ${line}.${file.hint([key]) || ' Its keys are the flags of "skep start --help".'}`,
      );
    }
    if (settings.has(name)) throw refusal(`sets ${flagOf(name)} twice, again on ${line}. Keep one.`);
    const items: unknown[] = LISTS.includes(name) && Array.isArray(value) ? value : [value];
    if (items.some((item) => typeof item !== 'string'))
      throw refusal(`must give ${quote(key)} one plain value on ${line}.`);
    const text = items.join(',');
    // Other options refuse such text by themselves, but any text would do as a path or a name.
    const isFreeText = (OPTIONS[name] as Option<unknown>).value === 'path' || name === 'cluster';
    const doubt = isFreeText && file.isUnquoted([key]) && secondReadingOf(text);
    if (doubt)
      throw refusal(
        `gives ${flagOf(name)} a value on ${line} that ${doubt}. Correct it, or put it in straight quotes if it is meant so.`,
      );
    settings.set(name, {
      text,
      origin: `${flagOf(name)} in the ${where}, ${line}`,
      base: dirname(resolve(path)),
    });
  }
  return settings;
}

/** Why unquoted text may mean something else to its writer than it does to Skep. Null if it does not. */
function secondReadingOf(text: string): string | null {
  if (/^(~|null|Null|NULL)$/.test(text)) return 'stands for "nothing" in YAML';
  if (/^(\$\{?\w|%\w+%)/.test(text)) return 'starts with a variable, which is not expanded here';
  const offset = text.search(/^[\s\p{Cf}\u2018-\u201f]|[\s\p{Cf}]$|\s#/u);
  return offset < 0 ? null : `has ${nameOfCharacter(text, offset)}`;
}
