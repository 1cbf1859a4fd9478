import { type Command, Option } from 'commander';
import { codeOf, isRefusal } from '../../base/refusal.ts';
import { parseDuration, parseSize } from '../../base/text/units.ts';
import { fileRefusal } from '../../base/text/user-files.ts';
import {
  type ApiFlags,
  apiCommand,
  batchArgument,
  checked,
  locationArgument,
  referenceArgument,
  skepFor,
} from '../arguments.ts';
import { print } from '../terminal/output.ts';
import { type GetFlags, get } from './get.ts';
import { ls } from './ls.ts';
import { type PutFlags, put } from './put.ts';

export function addFileCommands(program: Command, signal: AbortSignal): void {
  apiCommand(program, 'put', 'store a file or a folder, and print its reference')
    .argument('<path>', 'or - for standard input')
    .option(
      '--batch <id>',
      'the batch that pays (default: one that fits and lasts is found, topped up or bought)',
      batchArgument,
    )
    .addOption(
      new Option('--duration <duration>', 'pay for at least this long (default: a year)')
        .argParser(checked(parseDuration))
        .conflicts('batch'),
    )
    .addOption(
      new Option('--size <size>', 'how much standard input may bring (default: 512MiB)')
        .argParser(checked(parseSize))
        .conflicts('batch'),
    )
    .option('--encrypt', 'encrypt it; the reference then holds the key')
    .option('--pin', 'keep it also after its batch has expired')
    .option('--deferred', 'answer once this node has it, before its replicas do')
    .option('--allow-changes', 'store files that change meanwhile as they were read, and list them')
    .option('--skip-special', 'succeed although FIFOs, sockets and devices are left out')
    .option('--index-document <name>', "a folder's page (default: index.html, if there is one)")
    .option('--error-document <path>', 'the page for paths that a folder lacks')
    .action((path: string, flags: PutFlags) =>
      put(path, flags, signal).catch((cause) => Promise.reject(systemRefusal('read', path, cause))),
    );

  apiCommand(program, 'get', 'fetch a file or a folder, checking every chunk')
    .argument('<reference>', 'as printed by put, or REFERENCE/PATH for part of a folder', locationArgument)
    .option('-o, --output <path>', 'where to write it, or - for standard output', '-')
    .option('--raw', "a manifest's own bytes, and not its folder")
    .option('--outside-links', 'also make the links that lead out of the folder')
    .action((location: string, flags: GetFlags) =>
      get(location, flags, signal).catch((cause) =>
        Promise.reject(systemRefusal('write', flags.output, cause)),
      ),
    );

  apiCommand(program, 'ls', 'list the files of a folder')
    .argument('<reference>', 'as printed by put, or REFERENCE/PATH for part of it', locationArgument)
    .action((location: string, flags: ApiFlags) => ls(location, flags, signal));

  apiCommand(program, 'pin', 'keep a file or a folder, whatever becomes of its batch')
    .argument('<reference>', 'as printed by put', referenceArgument)
    .action(async (reference: string, flags: ApiFlags) => {
      await (await skepFor(flags, signal)).files.pin(reference);
      const outcome = 'It is pinned.';
      print(flags.json, { reference, pinned: true }, () => outcome, outcome);
    });

  apiCommand(program, 'unpin', 'remove a pin')
    .argument('<reference>', 'as printed by put', referenceArgument)
    .action(async (reference: string, flags: ApiFlags) => {
      const wasPinned = await (await skepFor(flags, signal)).files.unpin(reference);
      const outcome = wasPinned
        ? 'It is unpinned.'
        : 'Nothing was pinned under this reference, so nothing has changed.';
      print(flags.json, { reference, pinned: false, wasPinned }, () => outcome, outcome);
    });
}

function systemRefusal(action: string, path: string, cause: unknown): unknown {
  if (isRefusal(cause) || !codeOf(cause)) return cause;
  // In a folder, the file that failed says more than the folder does.
  const { path: failed, dest } = cause as { path?: string; dest?: string };
  return fileRefusal(action, dest ?? (action === 'read' ? failed : undefined) ?? path, cause);
}
