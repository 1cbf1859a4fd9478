import { type Command, Option } from 'commander';
import { counted, formatSize } from '../../base/text/quantities.ts';
import { choice } from '../../base/text/units.ts';
import { parseTenantName, parseVaultName } from '../../formats/vaults/names.ts';
import type { VaultReport, Versioning } from '../../formats/vaults/reports.ts';
import { formatPeriod, parsePeriod } from '../../formats/vaults/retention.ts';
import { type ApiFlags, apiCommand, checked, skepFor, UsageError } from '../arguments.ts';
import { tookEffect } from '../signer.ts';
import { note, print, table } from '../terminal/output.ts';
import { confirmCompliance, type ModeFlags, modeOption, yesOption } from './locks.ts';

/** `retain` is false after --no-retain. */
type SettingsFlags = ApiFlags &
  ModeFlags & { retain?: string | false; versioning?: Versioning; tenant?: string };

const nameArgument = checked(parseVaultName);

export function addVaultCommands(program: Command, signal: AbortSignal): void {
  const vault = program.command('vault').description('create and manage vaults, which keep objects by name');
  const vaultCommand = (name: string, description: string): Command =>
    apiCommand(vault, name, description).argument('<name>', 'such as reports-2026', nameArgument);

  withRetention(vaultCommand('create', 'make a vault, which keeps every version of its objects'))
    .option('--tenant <name>', "whose it is (default: the token's holder's)", checked(parseTenantName))
    .action((name: string, flags: SettingsFlags) => create(name, flags, signal));

  apiCommand(vault, 'list', 'list the vaults').action((flags: ApiFlags) => listVaults(flags, signal));

  vaultCommand('show', "show a vault's settings and size").action(async (name: string, flags: ApiFlags) => {
    const report = await (await skepFor(flags, signal)).vaults.show(name);
    print(flags.json, report, () => describeVault(report));
  });

  withRetention(
    vaultCommand('update', "change a vault's settings; its versions keep the locks that they have"),
  )
    .option('--no-retain', 'give new versions no retention')
    .addOption(
      new Option('--versioning <state>', 'enabled or suspended').argParser(
        checked(choice('enabled', 'suspended')),
      ),
    )
    .action((name: string, flags: SettingsFlags) => update(name, flags, signal));

  vaultCommand('delete', 'delete a vault that holds no version').action(
    async (name: string, flags: ApiFlags) => {
      await (await skepFor(flags, signal)).vaults.delete(name);
      const done = `Deleted the vault ${name}.`;
      print(flags.json, { name }, () => done, tookEffect(done));
    },
  );
}

function withRetention(command: Command): Command {
  return command
    .option('--retain <period>', 'lock each new version for this long, such as 7y or 90d', checked(periodIn))
    .addOption(modeOption('governance (the default), or compliance, which cannot be undone'))
    .addOption(yesOption());
}

function periodIn(text: string): string {
  const period = formatPeriod(parsePeriod(text));
  if (/^[\d.]+ ?m$/.test(text.trim()))
    note(`warning: --retain ${text} is in minutes. Give months in days, such as 30d.`);
  return period;
}

async function create(name: string, flags: SettingsFlags, signal: AbortSignal): Promise<void> {
  const { retain, mode, tenant } = flags;
  if (mode && !retain)
    throw new UsageError('--mode is the mode of a retention. Give --retain too, such as 7y.');
  const { vaults } = await skepFor(flags, signal);
  await confirmCompliance(flags, `a version in ${name} for ${retain} after it is stored`, signal);
  const report = await vaults.create(name, { retain: retain || undefined, mode, tenant });
  const done = `Made the vault ${name}.`;
  print(flags.json, report, () => `${done} ${retentionSentence(report)}`, tookEffect(done));
}

async function update(name: string, flags: SettingsFlags, signal: AbortSignal): Promise<void> {
  const { retain, versioning } = flags;
  if ((retain ?? flags.mode ?? versioning) === undefined)
    throw new UsageError('Say what to change, with --retain, --no-retain, --mode or --versioning.');
  if (retain === false && flags.mode)
    throw new UsageError('--no-retain leaves no retention for --mode. Give one.');
  const { vaults } = await skepFor(flags, signal);
  const before = await vaults.show(name);
  const period = retain ?? before.retain;
  // A new period binds just as much in a vault that is in compliance mode already.
  const mode = flags.mode ?? (retain ? (before.mode ?? undefined) : undefined);
  if (period)
    await confirmCompliance(
      { ...flags, mode },
      `a new version in ${name} for ${period} after it is stored`,
      signal,
    );
  const report = await vaults.update(name, { retain: retain === false ? null : retain, mode, versioning });
  const done = `Changed the vault ${name}. The versions that it holds keep the locks that they have.`;
  print(flags.json, report, () => `${done}\n\n${describeVault(report)}`, tookEffect(done));
}

export async function listVaults(flags: ApiFlags, signal: AbortSignal): Promise<void> {
  const vaults = await (await skepFor(flags, signal)).vaults.list();
  if (vaults.length === 0 && !flags.json) return note('No vaults yet. "skep put FILE --to VAULT" makes one.');
  const rows = vaults.map((vault) => [
    vault.name,
    vault.objects,
    vault.versions,
    formatSize(vault.size),
    vault.retain ? `${vault.retain}, ${vault.mode}` : 'none',
    vault.tenant ?? '',
  ]);
  print(flags.json, { vaults }, () =>
    table([['VAULT', 'OBJECTS', 'VERSIONS', 'SIZE', 'RETENTION', 'TENANT'], ...rows]),
  );
}

function retentionSentence({ retain, mode }: VaultReport): string {
  return retain
    ? `Each new version is retained for ${retain}, in ${mode} mode.`
    : 'New versions get no retention, and stay until they are removed.';
}

function describeVault(report: VaultReport): string {
  const { name, tenant, createdAt, versioning, objects, versions, size } = report;
  return table([
    ['Vault', name],
    ['Owner', tenant === null ? 'the operator' : `the tenant ${tenant}`],
    ['Made', createdAt],
    ['Versioning', versioning],
    ['Retention', retentionSentence(report)],
    [
      'Holds',
      `${counted(objects, 'object')}, and ${counted(versions, 'version')} of ${formatSize(size)} in all`,
    ],
  ]);
}
