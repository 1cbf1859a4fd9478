import type { Command } from 'commander';
import { isRefusal, Refusal } from '../../base/refusal.ts';
import type { ApiClient } from '../../client/api-client.ts';
import type { UpgradeCheck } from '../../node/upgrade.ts';
import type { SignerFlags } from '../arguments.ts';
import { signedApiCommand, signerFor } from '../signer.ts';
import { print } from '../terminal/output.ts';

export function addUpgradeCommand(program: Command, signal: AbortSignal): void {
  signedApiCommand(
    program,
    'upgrade',
    'put the newest rules in force, once every member knows them; this cannot be undone',
  )
    .option('--check', 'only say whether that is needed and possible')
    .action(async (flags: SignerFlags & { check?: boolean }) => {
      const signer = await signerFor(flags, signal);
      const { problem, ...check } = await fetchCheck(signer.api);
      if (problem) throw new Refusal('members_outdated', problem);
      const { rulesVersion: inForce, newestRulesVersion: newest } = check;
      if (inForce >= newest)
        return print(
          flags.json,
          check,
          () => `Version ${inForce} of the rules is in force, and is the newest.`,
        );
      if (flags.check) {
        const advice = `Every member knows version ${newest}, so "skep upgrade" can put it in force.`;
        return print(flags.json, check, () => `Version ${inForce} of the rules is in force. ${advice}`);
      }
      for (let rulesVersion = inForce + 1; rulesVersion <= newest; rulesVersion++)
        await signer.send({ type: 'Upgrade', rulesVersion });
      const done = `Version ${newest} of the rules is now in force.`;
      print(flags.json, { ...check, rulesVersion: newest }, () => done, done);
    });
}

function fetchCheck(api: ApiClient): Promise<UpgradeCheck> {
  return api.get<UpgradeCheck>('/skep/upgrade').catch(async (cause) => {
    if (!isRefusal(cause, 'not_found')) throw cause;
    const { overlay } = await api.get<{ overlay: string }>('/skep/status');
    const problem = `The node that was asked, member ${overlay}, knows only version 1 of the rules.`;
    throw new Refusal('members_outdated', `${problem} Start it on this version of Skep.`, { cause });
  });
}
