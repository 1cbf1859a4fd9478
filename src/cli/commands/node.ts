import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { Command } from 'commander';
import { hex, hex0x } from '../../base/bytes.ts';
import { favourMainThread } from '../../base/native/thread-priority.ts';
import { counted } from '../../base/text/quantities.ts';
import { readTokenFile } from '../../base/text/user-files.ts';
import type { Flags } from '../../node/config/config.ts';
import { OPTIONS } from '../../node/config/options.ts';
import type { Startup } from '../../node/start/environment.ts';
import { buildNativeHasherOnce } from '../../node/start/native-build.ts';
import { runThenIdle } from '../idle-after-leaving.ts';
import { REBUILD_OPTIONS, withOptions, withStartup } from '../startup.ts';
import { note, print, table, withProgress } from '../terminal/output.ts';
import { standardOutput } from '../terminal/standard-streams.ts';
import { arrivalOf, foundedAloneWarning, welcome } from '../welcome.ts';
import { addMoveCommand } from './move.ts';

// The node's own modules are imported on use, so that the other commands start quickly.

export function addNodeCommands(program: Command, signal: AbortSignal): void {
  withOptions(program.command('start').description('run a node'), Object.keys(OPTIONS)).action(
    (flags: Flags) =>
      withStartup(flags, signal, (startup) =>
        startup.config.idleAfterLeaving ? runThenIdle(startup, start) : start(startup),
      ),
  );
  withOptions(
    program.command('rebuild').description("drop a stopped node's projections and replay them"),
    REBUILD_OPTIONS,
  )
    .option('--json', 'print the result as JSON')
    .action((flags: Flags & { json?: boolean }) =>
      withStartup(flags, signal, (startup) => runRebuild(startup, flags.json)),
    );
  addMoveCommand(program, signal);
}

async function start(startup: Startup): Promise<void> {
  const { config, logger, teardown, signal } = startup;
  const [{ ApiServer }, { S3Server }, { Certificate }, { SkepNode }, { DataFolder }] = await Promise.all([
    import('../../api/server.ts'),
    import('../../api/s3/server.ts'),
    import('../../api/http/certificate.ts'),
    import('../../node/skep-node.ts'),
    import('../../node/data-folder.ts'),
  ]);
  const token = config.apiTokenFile && (await readTokenFile(config.apiTokenFile));
  const certificate = await Certificate.open(startup);
  const folder = await DataFolder.lock(config.dataDir);
  teardown.add(() => folder.unlock());
  const wasMember = DataFolder.isNodeFolder(folder.path);
  const wasGivenKey =
    config.clusterKeyFile !== undefined || existsSync(join(folder.path, 'keys', 'cluster.key'));
  if (config.hasher !== 'wasm') await buildNativeHasherOnce(logger);
  const api = await ApiServer.listen({
    ...config.apiAddr,
    token,
    logger,
    certificate,
    publicReads: config.apiPublicReads ?? false,
    hosts: config.apiHosts ?? [],
    origins: config.corsOrigins ?? [],
  });
  // Only start-up is cut short by the signal. Afterwards requests get to finish first.
  const starting = new AbortController();
  const abortStart = (): void => starting.abort(signal.reason);
  signal.addEventListener('abort', abortStart);
  let s3: Awaited<ReturnType<typeof S3Server.listen>> | null = null;
  let leavingGame: Promise<{ number: number } | null> | null = null;
  try {
    const { s3Addr: address, s3Domains: domains = [] } = config;
    if (address !== 'off') s3 = await S3Server.listen({ address, domains, certificate, logger });
    signal.throwIfAborted();
    const node = await SkepNode.start({ ...startup, signal: starting.signal }, folder, s3?.url ?? null);
    signal.removeEventListener('abort', abortStart);
    // By now RocksDB has started its threads.
    await favourMainThread();
    api.node = node;
    if (s3) s3.node = node;
    const arrival = arrivalOf(node, wasMember);
    if (arrival === 'founded' && wasGivenKey && !config.natsUrl)
      note(`warning: ${foundedAloneWarning(config)}`);
    await standardOutput.write(
      welcome(node, api.url, arrival),
      'The node has stopped again, and its data is intact.',
    );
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
    if (!ending) leavingGame = node.leaveGame();
  } finally {
    const [round] = await Promise.all([
      leavingGame,
      api.close(config.stopTimeout),
      s3?.close(config.stopTimeout),
    ]);
    if (round)
      note(
        `warning: This node has entered round ${round.number} of the storage game, which waits for other members. Start it again soon, or its stake may be frozen for a missing reveal.`,
      );
  }
}

async function runRebuild(startup: Startup, json: boolean | undefined): Promise<void> {
  const { rebuild } = await import('../../node/recovery/rebuild.ts');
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
  const summary = `Rebuilt the projections from ${counted(entries, 'entry', 'entries')}.`;
  const asText = (): string => {
    const figures = table([
      ['State root', result.stateRoot],
      ['Chunks', chunks],
      ['gcSize', gcSize],
      ['indexDigest', result.indexDigest],
    ]);
    return `${summary}\n\n${figures}`;
  };
  print(json, result, asText, summary);
}
