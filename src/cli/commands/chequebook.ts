import type { Command } from 'commander';
import { parseHex } from '../../base/bytes.ts';
import { Refusal } from '../../base/refusal.ts';
import type { ChequebookReport } from '../../cluster/chequebook.ts';
import { formatTokens } from '../../formats/ethereum/amounts.ts';
import { type ApiFlags, apiCommand, clientFor, type SignerFlags } from '../arguments.ts';
import { sendAndPrint, signedApiCommand } from '../signer.ts';
import { print } from '../terminal/output.ts';
import { overlayStartingWith, parseOverlayPrefix } from './cluster.ts';

export function addChequebookCommands(program: Command, signal: AbortSignal): void {
  const group = program.command('chequebook').description("see the members' chequebooks for SWAP");
  const list = async (flags: ApiFlags): Promise<{ chequebooks: ChequebookReport[] }> =>
    (await clientFor(flags, signal)).get('/skep/chequebooks');

  apiCommand(group, 'list', 'list the chequebooks, also those of former members').action(
    async (flags: ApiFlags) => {
      const result = await list(flags);
      print(
        flags.json,
        result,
        () => result.chequebooks.map(describe).join('\n') || 'No member has a chequebook.',
      );
    },
  );

  signedApiCommand(group, 'reclaim', "pay a former member's chequebook out to the admin")
    .argument('<overlay>', 'its overlay address, or at least four digits of the start', parseOverlayPrefix)
    .action(async (prefix: string, flags: SignerFlags) => {
      const { chequebooks } = await list(flags);
      const overlay = overlayStartingWith(
        prefix,
        chequebooks.map((each) => each.overlay),
      );
      const { issuer, balance, isMember } = chequebooks.find(
        (each) => each.overlay === overlay,
      ) as ChequebookReport;
      const [name, amount] = [overlay.slice(0, 16), BigInt(balance)];
      if (isMember)
        throw new Refusal(
          'not_permitted',
          `${name} is still a member. Send POST /chequebook/withdraw to that node.`,
        );
      if (amount === 0n)
        throw new Refusal('invalid_amount', `The chequebook of ${name} is empty, so there is nothing to do.`);
      await sendAndPrint(
        flags,
        signal,
        (to) => ({ type: 'WithdrawFromChequebook', issuer: parseHex(issuer, 20, 'issuer'), to, amount }),
        `Reclaimed ${formatTokens(amount)} tokens from the chequebook of ${name}.`,
      );
    });
}

function describe({ overlay, address, balance, isMember }: ChequebookReport): string {
  return `${overlay.slice(0, 16)} has ${formatTokens(BigInt(balance))} tokens in ${address}.${isMember ? '' : ' It is no longer a member.'}`;
}
