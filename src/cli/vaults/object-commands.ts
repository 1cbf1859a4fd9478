import { type Command, Option } from 'commander';
import type { BypassOptions } from '../../client/vaults/vaults.ts';
import { quoteObject } from '../../formats/vaults/names.ts';
import type { ObjectReport, RemovalReport } from '../../formats/vaults/reports.ts';
import { type ApiFlags, apiCommand, skepFor, UsageError } from '../arguments.ts';
import { tookEffect } from '../signer.ts';
import { print } from '../terminal/output.ts';
import {
  bypassOption,
  confirmCompliance,
  describeLock,
  type ModeFlags,
  modeOption,
  requireFuture,
  shortTime,
  untilOption,
  yesOption,
} from './locks.ts';
import { type ObjectPath, objectArgument, versionOption } from './places.ts';

type ObjectFlags = ApiFlags & BypassOptions & { release?: boolean };
type RetainFlags = ObjectFlags & ModeFlags & { until?: Date };

export function addObjectCommands(program: Command, signal: AbortSignal): void {
  const objectCommand = (name: string, description: string): Command =>
    apiCommand(program, name, description).argument('<object>', 'VAULT/KEY', objectArgument);

  objectCommand('rm', 'hide an object behind a delete marker, or remove one version for good')
    .addOption(versionOption('remove this version or delete marker for good'))
    .addOption(bypassOption())
    .action(async ({ vault, key }: ObjectPath, flags: ObjectFlags) => {
      const report = await (await skepFor(flags, signal)).vaults.remove(vault, key, flags);
      const done = describeRemoval(report, flags.versionId !== undefined);
      print(flags.json, report, () => done, tookEffect(done));
    });

  objectCommand('retain', 'lock a version until a date')
    .addOption(untilOption('the end of its retention, such as 2033-12-31'))
    .addOption(
      modeOption("governance, or compliance, which cannot be undone (default: the version's, or governance)"),
    )
    .addOption(
      new Option('--release', 'end its governance retention; needs --bypass-governance').conflicts([
        'until',
        'mode',
      ]),
    )
    .addOption(versionOption())
    .addOption(bypassOption())
    .addOption(yesOption())
    .action((path: ObjectPath, flags: RetainFlags) => retain(path, flags, signal));

  objectCommand('hold', 'place a legal hold, which locks a version until it is released')
    .option('--release', 'lift the hold')
    .addOption(versionOption())
    .action(async ({ vault, key }: ObjectPath, flags: ObjectFlags) =>
      printLock(await (await skepFor(flags, signal)).vaults.hold(vault, key, flags), flags),
    );
}

async function retain({ vault, key }: ObjectPath, flags: RetainFlags, signal: AbortSignal): Promise<void> {
  if (!flags.until && !flags.mode && !flags.release)
    throw new UsageError('Say what to change, with --until DATE, --mode or --release.');
  const { vaults, session } = await skepFor(flags, signal);
  // The version is fixed now, so that one which is stored during the question is not locked in its place.
  const { versionId, retainUntil, mode: modeBefore } = await vaults.stat(vault, key, flags);
  if (flags.release)
    return printLock(await vaults.retain(vault, key, { ...flags, versionId, until: null }), flags);

  const until = flags.until ?? (retainUntil === null ? undefined : new Date(retainUntil));
  if (!until)
    throw new UsageError('This version has no retention whose mode could change. Give --until too.');
  await requireFuture(until, session);
  // More time binds just as much on a version that is in compliance mode already.
  const mode = flags.mode ?? modeBefore ?? undefined;
  const locked = `version ${versionId} of ${quoteObject(vault, key)} until ${shortTime(until.toISOString())}`;
  const isShorter = modeBefore === 'compliance' && retainUntil !== null && until < new Date(retainUntil);
  if (!isShorter) await confirmCompliance({ ...flags, mode }, locked, signal);
  printLock(await vaults.retain(vault, key, { ...flags, versionId, until }), flags);
}

function printLock(report: ObjectReport, { json }: ApiFlags): void {
  const state = describeLock(report) || 'not locked';
  const done = `Version ${report.versionId} of ${quoteObject(report.vault, report.key)} is ${state}.`;
  print(json, report, () => done, tookEffect(done));
}

function describeRemoval(report: RemovalReport, wasNamed: boolean): string {
  const { vault, key, versionId, deleteMarker, removed } = report;
  const name = quoteObject(vault, key);
  if (deleteMarker && wasNamed) return `Removed the delete marker ${versionId} of ${name}.`;
  if (!deleteMarker)
    return `Removed version ${versionId} of ${name} for good. Its bytes may stay on disk until "skep erase" overwrites them.`;
  const replaced = removed ? ` It took the place of version ${versionId}, which is removed for good.` : '';
  return `Added the delete marker ${versionId} to ${name}.${replaced} Earlier versions stay: see "skep ls --versions".`;
}
