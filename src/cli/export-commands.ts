import type { Command } from 'commander';
import { loadHasher } from '../formats/hasher.ts';
import { counted } from '../formats/quantities.ts';
import type { Flags } from '../node/config.ts';
import { readKeyFile } from '../node/key-files.ts';
import { OPTIONS } from '../node/options.ts';
import type { Startup } from '../node/site.ts';
import { printable, quote } from '../refusal.ts';
import { apiCommand, genesisOption, type SignerFlags, skepFor } from './arguments.ts';
import { REBUILD_OPTIONS, withOptions, withStartup } from './node-commands.ts';
import { note, print, table, withProgress } from './output.ts';

type RestoreFlags = Flags & {
  json?: boolean;
  genesis?: Buffer;
  adminKeyFile?: string;
  despiteFindings?: boolean;
};

export function addExportCommands(program: Command, signal: AbortSignal): void {
  apiCommand(program, 'export', 'copy the logs into a folder, or bring an earlier export up to date')
    .argument('<dir>')
    .option('--chunks', 'also copy the bytes of all files')
    .addOption(genesisOption('fail unless the cluster has this genesis hash'))
    .action(async (path: string, flags: SignerFlags & { chunks?: boolean }) => {
      const [{ exportCluster }, skep] = await Promise.all([
        import('../audit/export.ts'),
        skepFor(flags, signal),
      ]);
      const report = await withProgress('Exporting', 'entries', (onProgress) =>
        exportCluster(skep, path, { chunks: flags.chunks ?? false, onProgress }),
      );
      if (report.chunksLost > 0)
        note(
          `warning: ${counted(report.chunksLost, 'chunk')} could not be exported, because no member has a good copy.`,
        );
      print(flags.json, report, () =>
        [
          `Added ${counted(report.added, 'entry', 'entries')} and ${counted(report.chunksAdded, 'chunk')} to ${quote(path, 300)}.`,
          table([
            ['Genesis', report.genesis],
            ['State root', report.stateRoot],
            ['Entries', report.entries],
          ]),
          'An export holds no keys. To restore it you need the cluster key, so back that up too.',
        ].join('\n\n'),
      );
    });

  withOptions(
    program
      .command('restore')
      .description("write an export into an empty NATS, and with --data-dir into a node's folder"),
    [...REBUILD_OPTIONS, 'clusterKeyFile', 'logReplicas', 'minFreeDisk'],
  )
    .argument('<dir>', 'from "skep export"')
    .addOption(genesisOption('fail unless the export has this genesis hash'))
    .option('--admin-key-file <path>', 'the key that removes lost members (default: the cluster key)')
    .option('--despite-findings', 'restore also if its audit has findings, as long as every log replays')
    .option('--json', 'print the result as JSON')
    .action((path: string, flags: RestoreFlags) =>
      withStartup(flags, signal, (startup) => runRestore(startup, path, flags)),
    );
}

async function runRestore(startup: Startup, from: string, flags: RestoreFlags): Promise<void> {
  const { config } = startup;
  const { restore } = await import('../node/restore.ts');
  await loadHasher();
  const options = {
    from,
    genesis: flags.genesis,
    despiteFindings: flags.despiteFindings ?? false,
    fillsNode: !config.natsUrl || config.dataDir !== OPTIONS.dataDir.default,
    adminKey: flags.adminKeyFile ? await readKeyFile(flags.adminKeyFile, config.keyPasswordFile) : undefined,
  };
  const report = await withProgress('Restoring', 'entries', (onProgress) =>
    restore(startup, { ...options, onProgress }),
  );
  const { node } = report;
  if (node?.missing)
    note(
      `warning: The export lacks the bytes of ${counted(node.missing, 'chunk')}. One made with --chunks has them.`,
    );
  const next = !node
    ? 'No node was filled. Run this again with --data-dir for each node.'
    : node.replaced > 0
      ? `A new member with ${counted(node.chunks, 'chunk')} has replaced ${counted(node.replaced, 'lost member')}. Start it, and add empty nodes as usual.`
      : `Member ${node.overlay.slice(0, 16)} has ${counted(node.chunks, 'chunk')} back. Start it as usual.`;
  print(flags.json, report, () =>
    [
      `Restored ${counted(report.entries, 'entry', 'entries')} of the cluster "${printable(report.cluster)}".`,
      table([
        ['Genesis', report.genesis],
        ['State root', report.stateRoot],
      ]),
      next,
    ].join('\n\n'),
  );
}
