import { type Command, Option } from 'commander';
import { formatSize } from '../../base/text/quantities.ts';
import { parseSize } from '../../base/text/units.ts';
import { formatTokens } from '../../formats/ethereum/amounts.ts';
import { parseTenantName } from '../../formats/vaults/names.ts';
import type { TenantReport } from '../../formats/vaults/reports.ts';
import { type ApiFlags, apiCommand, checked, skepFor, UsageError } from '../arguments.ts';
import { tookEffect } from '../signer.ts';
import { note, print, table } from '../terminal/output.ts';

/** `quota` is false after --no-quota. */
type UpdateFlags = ApiFlags & { quota?: number | false; enable?: boolean };

export function addTenantCommands(program: Command, signal: AbortSignal): void {
  const tenant = program.command('tenant').description('manage tenants, which see and spend only their own');
  const tenantCommand = (name: string, description: string): Command =>
    apiCommand(tenant, name, description).argument('<name>', "the tenant's name", checked(parseTenantName));
  const quotaOption = (): Option =>
    new Option('--quota <size>', 'how much it may store, such as 100GiB').argParser(checked(parseSize));

  tenantCommand('create', 'make a tenant')
    .addOption(quotaOption())
    .action(async (name: string, flags: ApiFlags & { quota?: number }) => {
      const report = await (await skepFor(flags, signal)).tenants.create(name, flags);
      const next = `Give it a key with "skep access-key create --tenant ${name}".`;
      printChange(report, `Made the tenant ${name}. ${next}`, flags);
    });

  apiCommand(tenant, 'list', 'list the tenants').action(async (flags: ApiFlags) => {
    const tenants = await (await skepFor(flags, signal)).tenants.list();
    if (tenants.length === 0 && !flags.json)
      return note('No tenants yet. "skep tenant create NAME" makes one.');
    const rows = tenants.map(({ name, used, quota, vaults, disabled }) => [
      name,
      formatSize(used),
      quota === null ? 'none' : formatSize(quota),
      vaults.length,
      disabled ? 'disabled' : 'enabled',
    ]);
    print(flags.json, { tenants }, () => table([['TENANT', 'USED', 'QUOTA', 'VAULTS', 'STATE'], ...rows]));
  });

  tenantCommand('show', "show a tenant's quota, use and vaults").action(
    async (name: string, flags: ApiFlags) => {
      const report = await (await skepFor(flags, signal)).tenants.show(name);
      print(flags.json, report, () => describeTenant(report));
    },
  );

  tenantCommand('update', "change a tenant's quota, or enable it again")
    .addOption(quotaOption())
    .option('--no-quota', 'let it store any amount')
    .option('--enable', 'let its access keys work again')
    .action(async (name: string, flags: UpdateFlags) => {
      const { quota, enable } = flags;
      if ((quota ?? enable) === undefined)
        throw new UsageError('Say what to change, with --quota, --no-quota or --enable.');
      const settings = { quota: quota === false ? null : quota, disabled: enable ? false : undefined };
      const report = await (await skepFor(flags, signal)).tenants.update(name, settings);
      if (report.quota !== null && report.used > report.quota)
        note('warning: It has stored more than its quota. All of that stays, but it can add nothing.');
      printChange(report, `Changed the tenant ${name}.`, flags);
    });

  tenantCommand('disable', "stop all of a tenant's access keys; what it has stored stays").action(
    async (name: string, flags: ApiFlags) => {
      const report = await (await skepFor(flags, signal)).tenants.disable(name);
      printChange(
        report,
        `Disabled the tenant ${name}. "skep tenant update ${name} --enable" undoes that.`,
        flags,
      );
    },
  );
}

function printChange(report: TenantReport, done: string, { json }: ApiFlags): void {
  print(json, report, () => `${done}\n\n${describeTenant(report)}`, tookEffect(done));
}

function describeTenant({ name, disabled, used, quota, vaults, account, balance }: TenantReport): string {
  return table([
    ['Tenant', `${name}${disabled ? ', disabled' : ''}`],
    ['Used', `${formatSize(used)}${quota === null ? ', with no quota' : ` of ${formatSize(quota)}`}`],
    ['Vaults', vaults.join(', ') || 'none'],
    ['Account', `${account}, with ${formatTokens(BigInt(balance))} tokens`],
  ]);
}
