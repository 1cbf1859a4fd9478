import type { Command } from 'commander';
import { printable, quote } from '../../base/refusal.ts';
import { counted } from '../../base/text/quantities.ts';
import { loadHasher } from '../../formats/swarm/hasher.ts';
import type { Flags } from '../../node/config/config.ts';
import { readKeyFile } from '../../node/config/key-files.ts';
import { OPTIONS, type OptionName } from '../../node/config/options.ts';
import type { RestoreReport } from '../../node/recovery/restore.ts';
import type { Startup } from '../../node/start/environment.ts';
import { apiCommand, genesisOption, type SignerFlags, skepFor, VerificationFailed } from '../arguments.ts';
import { startCommandLine } from '../start-command-line.ts';
import { REBUILD_OPTIONS, withOptions, withStartup } from '../startup.ts';
import { note, print, table, withProgress } from '../terminal/output.ts';

type RestoreFlags = Flags & {
  json?: boolean;
  genesis?: Buffer;
  adminKeyFile?: string;
  despiteFindings?: boolean;
  setAside?: boolean;
  removeMembers?: boolean;
};

const RESTORE_OPTIONS = [
  ...REBUILD_OPTIONS,
  'clusterKeyFile',
  'logReplicas',
  'logMaxBytes',
  'minFreeDisk',
] as OptionName[];

export function addExportCommands(program: Command, signal: AbortSignal): void {
  apiCommand(program, 'export', 'copy the logs into a folder, or bring an earlier export up to date')
    .argument('<dir>')
    .option('--chunks', 'also copy the bytes of all files')
    .option('--quick', 'do not read back the bytes of files that earlier exports wrote')
    .addOption(genesisOption('fail unless the cluster has this genesis hash'))
    .action(async (path: string, flags: SignerFlags & { chunks?: boolean; quick?: boolean }) => {
      const [{ exportCluster }, skep] = await Promise.all([
        import('../../audit/export.ts'),
        skepFor(flags, signal),
      ]);
      const report = await withProgress('Exporting', 'entries', (onProgress) =>
        exportCluster(skep, path, { chunks: flags.chunks ?? false, quick: flags.quick ?? false, onProgress }),
      );
      print(
        flags.json,
        report,
        () =>
          [
            `Added ${counted(report.added, 'entry', 'entries')} and ${counted(report.chunksAdded, 'chunk')} to ${quote(path, 300)}.`,
            ...(report.chunksErased
              ? [`Took ${counted(report.chunksErased, 'erased chunk')} out of it.`]
              : []),
            ...(report.messagesErased
              ? [`Took ${counted(report.messagesErased, 'erased message')} out of it.`]
              : []),
            table([
              ['Genesis', report.genesis],
              ['State root', report.stateRoot],
              ['Entries', report.entries],
            ]),
            ...(report.hasChunks
              ? []
              : [
                  "It holds none of the files' bytes, so no file can be restored from it. Add --chunks for those.",
                ]),
            'An export holds no keys. To restore it you need the cluster key, so back that up too.',
          ].join('\n\n'),
        `The export in ${quote(path, 300)} is written.`,
      );
      if (report.chunksLost > 0)
        note(
          `error: The export lacks ${counted(report.chunksLost, 'paid chunk')}, because no running member has a good copy. ` +
            'All else is written. "skep doctor" says how to mend them. Then export again.',
        );
      if (report.messagesNotErased > 0)
        note(
          `error: The export still holds ${counted(report.messagesNotErased, 'erased message')}, which the cluster has not purged yet. ` +
            'All else is written. Start every member, and export again.',
        );
      if (report.chunksLost + report.messagesNotErased > 0) throw new VerificationFailed();
    });

  withOptions(
    program
      .command('restore')
      .description("write an export into an empty NATS, and with --data-dir into a node's folder"),
    RESTORE_OPTIONS,
  )
    .argument('<dir>', 'from "skep export"')
    .addOption(genesisOption('fail unless the export has this genesis hash'))
    .option('--admin-key-file <path>', 'the key that removes lost members (default: the cluster key)')
    .option('--despite-findings', 'restore also if its audit has findings, as long as every log replays')
    .option(
      '--set-aside',
      'go on if the data folder is ahead of the export, and keep its later chunks readable',
    )
    .option(
      '--remove-members',
      "without a member's key, remove the members also if they may hold later files",
    )
    .option('--json', 'print the result as JSON')
    .action((path: string, flags: RestoreFlags) =>
      withStartup(flags, signal, (startup) => runRestore(startup, path, flags)),
    );
}

async function runRestore(startup: Startup, from: string, flags: RestoreFlags): Promise<void> {
  const { config } = startup;
  const { restore } = await import('../../node/recovery/restore.ts');
  await loadHasher();
  const options = {
    from,
    genesis: flags.genesis,
    despiteFindings: flags.despiteFindings ?? false,
    setAside: flags.setAside ?? false,
    removeMembers: flags.removeMembers ?? false,
    fillsNode: !config.natsUrl || flags.dataDir !== undefined || config.dataDir !== OPTIONS.dataDir.default,
    adminKey: flags.adminKeyFile ? await readKeyFile(flags.adminKeyFile, config.keyPasswordFile) : undefined,
  };
  const report = await withProgress('Restoring', 'entries', (onProgress) =>
    restore(startup, { ...options, onProgress }),
  );
  const carried = RESTORE_OPTIONS.filter((name) => name !== 'dataDir');
  const next = report.node && (await startCommandLine(config, flags, carried));
  for (const warning of warningsOf(report)) note(`warning: ${warning}`);
  print(flags.json, { ...report, next }, () => summary(report, next), 'The restore is complete.');
}

function warningsOf({ node, laterEntries, setAside }: RestoreReport): string[] {
  return [
    node?.missing &&
      `The export lacks the bytes of ${counted(node.missing, 'chunk')}, so this node cannot read their files unless another member has them. An export made with --chunks has all up to its time.`,
    laterEntries > 0 &&
      `NATS already had ${counted(laterEntries, 'later entry', 'later entries')}. They are kept, so the cluster is not back at the export's state.`,
    setAside?.unnamedSlots &&
      `The projections no longer said which chunks ${counted(setAside.unnamedSlots, 'slot')} held. Their bytes are saved under ${setAside.path}, but cannot be fetched by reference.`,
  ].filter((warning) => typeof warning === 'string');
}

function summary({ node, setAside, ...report }: RestoreReport, next: string | null): string {
  const paragraphs = [
    `Restored ${counted(report.entries, 'entry', 'entries')} of the cluster "${printable(report.cluster)}".`,
    table([
      ['Genesis', report.genesis],
      ['State root', report.stateRoot],
    ]),
  ];
  if (setAside) {
    paragraphs.push(
      `What was later than the export is in ${printable(setAside.path)}, with ${counted(setAside.chunks, 'chunk')}. ` +
        'Their files can still be fetched by reference, but nothing pays for them: "skep get" and "skep put" each again.',
    );
  }
  if (!node || !next)
    return [...paragraphs, 'No node was filled. Run this again with --data-dir for each node.'].join('\n\n');
  const outcome =
    node.replaced > 0
      ? `A new member with ${counted(node.chunks, 'chunk')} has replaced ${counted(node.replaced, 'lost member')}. Start it, and then add empty nodes:`
      : `Member ${node.overlay} has ${counted(node.chunks, 'chunk')} back. Start it:`;
  return [...paragraphs, outcome, `  ${printable(next)}`].join('\n\n');
}
