import { once } from 'node:events';
import { type Command, Option } from 'commander';
import { hex, hex0x } from '../formats/bytes.ts';
import { counted } from '../formats/quantities.ts';
import type { Flags } from '../node/config.ts';
import { buildNativeHasherOnce } from '../node/native-build.ts';
import { flagOf, OPTIONS, type OptionName, type Option as Setting } from '../node/options.ts';
import type { Startup } from '../node/site.ts';
import type { SkepNode } from '../node/skep-node.ts';
import { Teardown } from '../node/teardown.ts';
import { favourMainThread } from '../thread-priority.ts';
import { readTokenFile } from '../user-files.ts';
import { VERSION } from '../version.ts';
import { asUsageError } from './arguments.ts';
import { note, print, table, withProgress } from './output.ts';

// The node's own modules are imported on use, so that the other commands start quickly.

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

export function addNodeCommands(program: Command, signal: AbortSignal): void {
  withOptions(program.command('start').description('run a node'), Object.keys(OPTIONS)).action(
    (flags: Flags) => withStartup(flags, signal, start),
  );
  withOptions(
    program.command('rebuild').description("drop a stopped node's projections and replay them"),
    REBUILD_OPTIONS,
  )
    .option('--json', 'print the result as JSON')
    .action((flags: Flags & { json?: boolean }) =>
      withStartup(flags, signal, (startup) => runRebuild(startup, flags.json)),
    );
}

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
    import('../node/config.ts'),
    import('../node/logger.ts'),
  ]);
  const config = await loadConfig(flags, process.env).catch(asUsageError);
  const logger = await createLogger(config);
  const teardown = new Teardown((error) =>
    logger.error({ err: error }, 'Part of the node did not stop cleanly'),
  );
  await run({ config, logger, teardown, signal }).finally(() => teardown.run());
}

async function start(startup: Startup): Promise<void> {
  const { config, logger, teardown, signal } = startup;
  const [{ ApiServer }, { SkepNode }, { DataFolder }] = await Promise.all([
    import('../api/server.ts'),
    import('../node/skep-node.ts'),
    import('../node/data-folder.ts'),
  ]);
  const token = config.apiTokenFile && (await readTokenFile(config.apiTokenFile));
  const folder = await DataFolder.lock(config.dataDir);
  teardown.add(() => folder.unlock());
  if (config.hasher !== 'wasm') await buildNativeHasherOnce(logger);
  const api = await ApiServer.listen({
    ...config.apiAddr,
    token,
    logger,
    publicReads: config.apiPublicReads ?? false,
    hosts: config.apiHosts ?? [],
    origins: config.corsOrigins ?? [],
  });
  // Only start-up is cut short by the signal. Afterwards requests get to finish first.
  const starting = new AbortController();
  const abortStart = (): void => starting.abort(signal.reason);
  signal.addEventListener('abort', abortStart);
  try {
    signal.throwIfAborted();
    const node = await SkepNode.start({ ...startup, signal: starting.signal }, folder);
    signal.removeEventListener('abort', abortStart);
    // By now RocksDB has started its threads.
    await favourMainThread();
    api.node = node;
    process.stdout.write(welcome(node, api.url, startup));
    const ending = signal.aborted
      ? null
      : await Promise.race([node.departure, once(signal, 'abort').then(() => null)]);
    note(
      ending === 'left'
        ? 'This node has drained and left the cluster.'
        : ending
          ? 'This node was removed from the cluster.'
          : 'Stopping.',
    );
  } finally {
    await api.close(config.stopTimeout);
  }
}

function welcome(
  { parts: { ledger, hasher }, natsUrl }: SkepNode,
  apiUrl: string,
  { config }: Startup,
): string {
  const members = counted(ledger.roster.current.length, 'member');
  const facts = table([
    ['  API', apiUrl],
    ['  Console', `${apiUrl}/console`],
    ['  NATS', config.natsUrl ? natsUrl : `${natsUrl} (embedded)`],
    ['  Data', config.dataDir],
    ['  Cluster', `${ledger.cluster.name}, ${members}`],
    ['  Genesis', hex(ledger.genesis)],
    [
      '  Hasher',
      hasher.name === 'native'
        ? `native, ${hasher.lanes} lanes`
        : 'wasm (the native one, built with a C compiler, is much faster)',
    ],
  ]);
  const skep = process.env.npm_command ? 'npx skep' : 'skep';
  const flags = [
    apiUrl === 'http://127.0.0.1:1633' ? '' : ` --api ${apiUrl}`,
    config.apiTokenFile ? ` --api-token-file ${config.apiTokenFile}` : '',
  ].join('');
  const next = ['put FILE', 'get REFERENCE -o COPY', 'audit']
    .map((command) => `  ${skep} ${command}${flags}`)
    .join('\n');
  return `Skep ${VERSION} is running.\n\n${facts}\n\nIn another terminal, try:\n\n${next}\n\nPress Ctrl-C to stop.\n`;
}

async function runRebuild(startup: Startup, json: boolean | undefined): Promise<void> {
  const { rebuild } = await import('../node/rebuild.ts');
  const { stateRoot, entries, localstore } = await withProgress('Replaying', 'entries', (progress) =>
    rebuild(startup, progress),
  );
  const { chunks, gcSize } = localstore.totals;
  const result = {
    entries,
    stateRoot: hex0x(stateRoot),
    chunks,
    gcSize,
    indexDigest: hex(localstore.indexDigest),
  };
  print(json, result, () => {
    const figures = table([
      ['State root', result.stateRoot],
      ['Chunks', chunks],
      ['gcSize', gcSize],
      ['indexDigest', result.indexDigest],
    ]);
    return `Rebuilt the projections from ${counted(entries, 'entry', 'entries')}.\n\n${figures}`;
  });
}
