import { type Command, Option } from 'commander';
import { codeOf, isRefusal } from '../../base/refusal.ts';
import { parseDuration, parseSize } from '../../base/text/units.ts';
import { fileRefusal } from '../../base/text/user-files.ts';
import { parseContentType } from '../../client/vaults/object-upload.ts';
import { parseRedundancyLevel } from '../../formats/swarm/redundancy/levels.ts';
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
import { type GetObjectFlags, getObjects } from '../vaults/get-objects.ts';
import { type ListFlags, listObjects } from '../vaults/list-objects.ts';
import { modeOption, untilOption, yesOption } from '../vaults/locks.ts';
import {
  type ObjectPath,
  orObjectPath,
  type Place,
  prefixArgument,
  refuseFlags,
  versionOption,
} from '../vaults/places.ts';
import type { PutObjectFlags } from '../vaults/put-objects.ts';
import { listVaults } from '../vaults/vault-commands.ts';
import { get } from './get.ts';
import { ls } from './ls.ts';
import { put } from './put.ts';

const placeArgument = orObjectPath(locationArgument);
const FOR_VAULTS = 'is for objects in a vault';

export function addFileCommands(program: Command, signal: AbortSignal): void {
  apiCommand(program, 'put', 'store a file or a folder: by name in a vault, or else by its reference')
    .argument('<path>', 'or - for standard input')
    .option(
      '--to <vault[/key]>',
      "the vault, which is made if it is missing, and the key (default: the file's name)",
      prefixArgument,
    )
    .addOption(untilOption("with --to: retain it until then (default: the vault's retention)"))
    .addOption(modeOption('with --until: governance, or compliance, which cannot be undone'))
    .option('--hold', 'with --to: place a legal hold')
    .option(
      '--content-type <type>',
      "with --to: its media type (default: by the key's ending)",
      checked(parseContentType),
    )
    .addOption(yesOption())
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
    .option(
      '--redundancy <level>',
      "erasure coding, from 0 for none to 4 (default: the node's)",
      checked(parseRedundancyLevel),
    )
    .option('--pin', 'keep it also after its batch has expired')
    .option('--deferred', 'answer once this node has it, before its replicas do')
    .option('--allow-changes', 'store files that change meanwhile as they were read, and list them')
    .option('--skip-special', 'succeed although FIFOs, sockets and devices, or links with --to, are left out')
    .option('--index-document <name>', "a folder's page (default: index.html, if there is one)")
    .option('--error-document <path>', 'the page for paths that a folder lacks')
    .action((path: string, flags: PutObjectFlags & { to?: ObjectPath }) =>
      putAnywhere(path, flags, signal).catch((cause) => Promise.reject(systemRefusal('read', path, cause))),
    );

  apiCommand(program, 'get', 'fetch an object, a file or a folder, checking every chunk')
    .argument('<source>', 'VAULT/KEY, VAULT[/PREFIX/] for a folder, or REFERENCE[/PATH]', placeArgument)
    .addOption(versionOption())
    .option('-o, --output <path>', 'where to write it, or - for standard output', '-')
    .option('--raw', "a manifest's own bytes, and not its folder")
    .option('--outside-links', 'also make the links that lead out of the folder')
    .action((place: Place, flags: GetObjectFlags) =>
      getAnything(place, flags, signal).catch((cause) =>
        Promise.reject(systemRefusal('write', flags.output, cause)),
      ),
    );

  apiCommand(program, 'ls', 'list the vaults, the objects in one, or the files of a folder')
    .argument('[source]', 'VAULT[/PREFIX], or REFERENCE[/PATH] (default: the vaults)', placeArgument)
    .option('--versions', 'also the earlier versions and the delete markers')
    .action((place: Place | undefined, flags: ListFlags) => {
      if (typeof place === 'object') return listObjects(place, flags, signal);
      refuseFlags(flags, ['versions'], FOR_VAULTS);
      return place === undefined ? listVaults(flags, signal) : ls(place, flags, signal);
    });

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

async function putAnywhere(
  path: string,
  flags: PutObjectFlags & { to?: ObjectPath },
  signal: AbortSignal,
): Promise<void> {
  // It brings the table of media types with it, which no other command needs.
  if (flags.to) return (await import('../vaults/put-objects.ts')).putObjects(path, flags.to, flags, signal);
  refuseFlags(flags, ['until', 'mode', 'hold', 'contentType'], `${FOR_VAULTS}, which --to names`);
  return put(path, flags, signal);
}

async function getAnything(place: Place, flags: GetObjectFlags, signal: AbortSignal): Promise<void> {
  if (typeof place === 'object') return getObjects(place, flags, signal);
  refuseFlags(flags, ['versionId'], FOR_VAULTS);
  return get(place, flags, signal);
}

function systemRefusal(action: string, path: string, cause: unknown): unknown {
  if (isRefusal(cause) || !codeOf(cause)) return cause;
  // In a folder, the file that failed says more than the folder does.
  const { path: failed, dest } = cause as { path?: string; dest?: string };
  return fileRefusal(action, dest ?? (action === 'read' ? failed : undefined) ?? path, cause);
}
