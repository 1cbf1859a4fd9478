import { type Command, Option } from 'commander';
import { figuresOf, htmlReportOf } from '../../audit/html-report.ts';
import type { AuditSource } from '../../audit/manifest.ts';
import type { AuditReport } from '../../audit/report.ts';
import { loadAddon } from '../../base/native/addon.ts';
import { favourMainThread } from '../../base/native/thread-priority.ts';
import { printable } from '../../base/refusal.ts';
import { counted } from '../../base/text/quantities.ts';
import { loadHasher } from '../../formats/swarm/hasher.ts';
import { parseCheckpoint } from '../../formats/transparency/signed-note.ts';
import type { Flags } from '../../node/config/config.ts';
import { flagOf } from '../../node/config/options.ts';
import {
  type ApiFlags,
  apiCommand,
  asUsageError,
  clientFor,
  genesisOption,
  UsageError,
  VerificationFailed,
} from '../arguments.ts';
import { NATS_OPTIONS, withOptions } from '../startup.ts';
import { note, print, table, withProgress } from '../terminal/output.ts';
import { replaceFile } from '../terminal/output-file.ts';
import { isStandardOutput } from '../terminal/standard-streams.ts';
import type { TrustFlags } from '../trust-flags.ts';
import { describeScope, readCheckpointFile, readTrust, withTrustOptions } from '../trust-flags.ts';

type AuditFlags = SourceFlags &
  TrustFlags & { genesis?: Buffer; since?: string; bytes?: boolean; html?: string };

export type SourceFlags = ApiFlags & Flags & { archive?: string; fromNats?: boolean };

/** For a command that reads history, from a node or from an export. */
export function historyCommand(program: Command, name: string, description: string): Command {
  const command = apiCommand(program, name, description)
    .option('--archive <dir>', 'read this export, with no server')
    .addOption(
      new Option(
        '--from-nats',
        'read the logs from NATS_URL or --nats-url, and not through a node',
      ).conflicts('archive'),
    );
  return withOptions(command, NATS_OPTIONS).hook('preAction', () => requireOneSource(command.opts()));
}

/** Otherwise the command would report on another history than the one that its flags describe. */
function requireOneSource(flags: SourceFlags): void {
  const natsOption = [...NATS_OPTIONS, 'config'].find((name) => name in flags);
  if (!natsOption || !(flags.archive || isThroughNode(flags))) return;
  const remedy = flags.archive ? 'Leave it or --archive out' : 'Add --from-nats, or leave it out';
  throw new UsageError(`--${flagOf(natsOption)} is for reading the logs from NATS. ${remedy}.`);
}

export function isThroughNode({ archive, fromNats, natsUrl }: SourceFlags): boolean {
  return !archive && !fromNats && !natsUrl;
}

export async function withSource<T>(
  flags: SourceFlags,
  signal: AbortSignal,
  use: (source: AuditSource) => Promise<T>,
): Promise<T> {
  // Loading it also puts the native Keccak in place.
  if ((await loadHasher()).name === 'native') loadAddon().mapLargeBlocks();
  await favourMainThread();
  if (flags.archive)
    return use(
      (await (await import('../../audit/export-folder.ts')).ExportFolder.open(flags.archive)).asSource(),
    );
  if (isThroughNode(flags))
    return use((await import('../../audit/remote-source.ts')).remoteSource(await clientFor(flags, signal)));

  const [{ readSettings }, { connectBus }, { natsSource }] = await Promise.all([
    import('../../node/config/config.ts'),
    import('../../node/start/environment.ts'),
    import('../../node/evidence/nats-source.ts'),
  ]);
  const config = await readSettings(flags, process.env).catch(asUsageError);
  if (!config.natsUrl) throw new UsageError('--from-nats needs NATS_URL or --nats-url. See "skep nats-env".');
  const bus = await connectBus(config, config.natsUrl, config.cluster ?? 'main');
  return use(natsSource(bus, (problem) => note(`warning: ${problem}`))).finally(() => bus.close());
}

export function addAuditCommand(program: Command, signal: AbortSignal): void {
  withTrustOptions(
    historyCommand(
      program,
      'audit',
      "replay every log from genesis, and compare the result with the nodes' state",
    ),
  )
    .addOption(genesisOption('fail unless the cluster has this genesis hash'))
    .option('--since <checkpoint>', 'fail unless the history extends this file from "skep checkpoint"')
    .option('--bytes', 'also fetch and hash every stored chunk')
    .option('--html <path>', 'also write the report as a web page')
    .action(async (flags: AuditFlags) => {
      const { genesis, bytes } = flags;
      const since =
        flags.since === undefined ? undefined : parseCheckpoint(await readCheckpointFile(flags.since));
      const trust = await readTrust(flags);
      const { audit } = await import('../../audit/audit.ts');
      const report = await withSource(flags, signal, (source) =>
        withProgress('Replaying', 'entries', (onProgress) =>
          audit(source, { ...trust, genesis, since, bytes, signal, onProgress }),
        ),
      );
      if (!genesis)
        note(
          'warning: Without --genesis, this audits whichever cluster it is shown. Give the hash that you have on record.',
        );
      const verdict = `The audit ${report.ok ? 'passed' : 'FAILED'}.`;
      if (!flags.html || !isStandardOutput(flags.html))
        print(flags.json, report, () => describe(report), verdict);
      if (flags.html) await replaceFile(flags.html, htmlReportOf(report));
      if (!report.ok) throw new VerificationFailed();
    });
}

function describe(report: AuditReport): string {
  const { ok, entries, nodes, findings } = report;
  const replayed = `${counted(entries, 'entry', 'entries')} replayed`;
  if (!ok) {
    const rows = findings.map(
      ({ log, index, problem, signer }) =>
        `${printable(log)}, index ${index}\n  ${printable(problem)}${signer && !problem.includes(signer) ? `\n  Signed by ${signer}.` : ''}`,
    );
    return [`Audit FAILED: ${counted(findings.length, 'finding')}, ${replayed}.`, ...rows].join('\n\n');
  }
  const rows = nodes.map(({ overlay, chunks, gcSize, indexDigest, compared }) => [
    overlay.slice(0, 16),
    chunks,
    gcSize,
    indexDigest.slice(0, 16),
    compared ? 'matches' : 'did not answer',
  ]);
  return [
    `Audit passed: ${replayed}.`,
    table(figuresOf(report)),
    table([['NODE', 'CHUNKS', 'GCSIZE', 'INDEXDIGEST', 'ITS OWN STATE'], ...rows]),
    describeScope(report),
  ].join('\n\n');
}
